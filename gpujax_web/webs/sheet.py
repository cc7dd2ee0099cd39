"""Reads a table as spreadsheets save it, keeping each cell's address for error messages."""

from __future__ import annotations

import codecs
import collections
import csv
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias

import pandas as pd

from gpujax_web.webs.reading import Reading, is_comment, is_note

_BLANK = {"", "na", "n/a", "nan", "none", "null", "-", "\u2013", "\u2014"}  # in a column of numbers
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_GRAPHS = {
    "GML": ("read_gml", r"^\s*graph\s*\["),
    "Pajek": ("read_pajek", r"^\*vertices\s+\d"),
    "GraphML": ("read_graphml", r"<graphml\b"),
    "GEXF": ("read_gexf", r"<gexf\b"),
}
_BINARY: dict[bytes | tuple[bytes, ...], tuple[str, str]] = {
    b"\xd0\xcf\x11\xe0": ("a workbook of the old kind", "Save it as .xlsx or CSV."),
    (b"\x1f\x8b", b"\xfd7zXZ", b"RDX"): (
        "compressed, or R's own data",
        "Unpack it, or save it with write.csv.",
    ),
    (b"\0\1\0\0Standard ", b"SQLite format"): ("a database", "Export its diets or links as CSV."),
}
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Cell(NamedTuple):
    text: str
    address: str
    exact: bool = False  # it was a number already, so its point is a decimal point

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.address}: {problem}")

    @property
    def blank(self) -> bool:
        return self.text.casefold() in _BLANK


Row = dict[str, Cell]  # by the header's text
Line = tuple[int | str, Sequence[object]]  # a row's number or label, and its values
Grid = list[Line]
Source: TypeAlias = pd.DataFrame | str | os.PathLike[str] | IO[str] | IO[bytes]


def clean(value: object) -> str:
    text = "" if pd.isna(value) else unicodedata.normalize("NFC", str(value))
    return " ".join(re.sub("[\ufeff\u200b\x1a\0]", "", text).split())


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.lower()))


def several_sheets(name: str, count: int) -> str:
    return (
        f"{name} has {count} sheets that hold a web, and the first was read. "
        "For another, use pandas.read_excel."
    )


def _pajek(text: str, path: str) -> str | None:
    """A project holds more than its network, and NetworkX's ``read_pajek`` fails on the rest."""
    lines = [line.strip().lower() for line in io.StringIO(text, newline=None)]
    first = next((k for k, line in enumerate(lines) if line.startswith("*network")), 0)
    ends = (
        k
        for k, line in enumerate(lines)
        if k > first and re.match(r"$|\*(vector|partition|network)", line)
    )
    if (last := next(ends, len(lines))) == len(lines) and not first:
        return None
    return f"parse_pajek(open({path!r}).readlines()[{first}:{last}])  # read_pajek takes no project"


def _refuse_graphs(text: str, name: str, path: str) -> None:
    for form, (reader, pattern) in _GRAPHS.items():
        if re.search(pattern, text[:20_000], re.IGNORECASE | re.MULTILINE):
            by_id = ", label='id'" * (form == "GML" and not re.search(r"\blabel\s", text))
            call = (form == "Pajek" and _pajek(text, path)) or f"{reader}({path!r}{by_id})"
            raise ValueError(
                f"{name} is a graph in the {form} format. Read it with NetworkX, and say where its "
                "arrows point:\n"
                f"    graph = networkx.{call}\n"
                "    web = gw.FoodWeb.from_graph(graph, arrows='to_consumer')  # or 'to_resource'"
            )


def _decode(data: bytes, encoding: str | None, name: str, reading: Reading) -> str:
    for start, (form, remedy) in _BINARY.items():
        if data.startswith(start):
            raise ValueError(f"{name} is {form}. {remedy}")
    if encoding is None:
        if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding = "utf-32"
        elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif data.count(0) > data.count(b"\n") / 2:  # in UTF-16, each line's end has one
            encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"Unknown encoding={encoding!r}. Name one such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        text = data.decode("cp1252", "replace")
        if encoding or "\ufffd" in text:
            raise ValueError(
                f"{name}, row {line} is not {encoding or 'UTF-8'}. Pass its encoding=."
            ) from None
        reading.remark(
            f"{name}, row {line} is not UTF-8, and was read as Windows-1252: "
            f"{text.splitlines()[line - 1]!r}. Pass encoding= to confirm that, or to name another."
        )
        return text


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


def _has_row_names(body: Grid, titles: int) -> bool:
    """R's ``write.table`` numbers its rows, in a column that has no title."""
    numbers = [str(cells[0]) for _, cells in body if len(cells) == titles + 1]
    whole = len(numbers) == sum(any(cells) for _, cells in body) == len({*numbers})
    return whole and all(map(str.isdecimal, numbers))


def under_header(grid: Grid, is_header: Callable[[list[str]], bool], name: str) -> list[Row] | None:
    """The rows that are not blank, after the first that is a header. ``None`` if there is none."""
    header: list[str] | None = None
    rows: list[Row] = []
    for place_in_grid, (number, values) in enumerate(grid):
        texts = [clean(value) for value in values]
        if header is None:
            bare = [*(text.lstrip("#% ") for text in texts[:1]), *texts[1:]]  # NumPy's has a mark
            if header := bare if is_header(bare) else None:
                header = [""] * _has_row_names(grid[place_in_grid + 1 :], len(header)) + header
            if twice := [text for text in header or () if text and texts.count(text) > 1]:
                raise ValueError(f"{name} has two columns {twice[0]!r}. Remove one.")
        elif any(texts) and texts != header:
            row, prose = {}, is_comment(texts[0]) or is_note(texts[0], alone=False)
            for column in range(max(len(header), len(texts))):
                title, text = ([*cells, ""][min(column, len(cells))] for cells in (header, texts))
                place = f"cell {_letters(column)}{number}, " if isinstance(number, int) else ""
                address = f"{name}, row {number} ({place}column {title or column + 1!r})"
                if title:
                    row[title] = Cell(
                        text, address, bool(text) and not isinstance(values[column], str)
                    )
                elif text and any(header[:column]) and not prose:
                    raise Cell(text, address).error(
                        f"{text!r} has no header. Add one; or, if a decimal comma has split a number, "
                        "save the file with semicolons."
                    )
            rows.append(row)
    return None if header is None else rows


def _sheets(data: bytes, name: str) -> list[Grid]:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            f"{name} is a workbook. Install gpujax-web's 'excel' extra, or save it as CSV."
        ) from error
    try:
        book = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
    except (KeyError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{name} is not a readable .xlsx workbook. Save it as that, or as CSV."
        ) from error
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return [[(k, list(row)) for k, row in enumerate(sheet.values, 1)] for sheet in shown]


def grids(
    source: Source, encoding: str | None, reading: Reading
) -> tuple[str, list[tuple[Grid, str]]]:
    """The name of a DataFrame, path or open file, and each way to read it, with its separator."""
    if isinstance(source, pd.DataFrame):
        body = zip(map(str, source.index), source.to_numpy(object).tolist(), strict=True)
        return "The table", [([("header", list(source.columns)), *body], "")]
    if not hasattr(source, "read") and not isinstance(source, str | os.PathLike):
        raise TypeError(
            "Expected a DataFrame or a file. For an array of who eats whom, use from_adjacency."
        )
    name = "The table" if hasattr(source, "read") else Path(source).name
    data = source.read() if hasattr(source, "read") else Path(source).expanduser().read_bytes()
    if not isinstance(data, str) and data[:4] == b"PK\x03\x04":
        return name, [(grid, "") for grid in _sheets(data, name)]
    text = (data if isinstance(data, str) else _decode(data, encoding, name, reading)).lstrip(
        "\ufeff"
    )
    _refuse_graphs(text, name, "FILE" if hasattr(source, "read") else os.fspath(source))

    def split(separator: str) -> Grid:
        lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(text, newline=None))
        return list(enumerate(csv.reader(lines, delimiter=separator, skipinitialspace=True), 1))

    return name, [(split(separator), separator) for separator in ",;\t| "]


def evenness(grid: Grid) -> tuple[int, int]:
    """How many rows have the commonest length above 1, and that length: greatest with the right separator."""
    lengths = collections.Counter(
        len(cells) for _, cells in grid if len(cells) > 1 and not is_comment(str(cells[0]))
    )
    return max(((count, length) for length, count in lengths.items()), default=(0, 0))


def decimal_mark(cells: Iterable[Cell], separator: str) -> str:
    """The mark that the unambiguous numbers use; ``""`` if they use both, or if none shows it."""
    texts = [c.text.lower() for c in cells if not c.exact]
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    marks = {
        m for text in numbers if not _MAYBE_THOUSANDS.fullmatch(text) for m in ".," if m in text
    }
    if not marks and separator != ";":
        return "."
    return marks.pop() if len(marks) == 1 else ""


def number(cell: Cell, decimal: str, declared: bool) -> float:
    """``declared``: the user named the mark, so the other one is known to group thousands."""
    text = cell.text.lower().replace("\u2212", "-").lstrip("'")
    scale = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").strip()
    if not _NUMBER.fullmatch(text):
        raise cell.error(
            f"{cell.text!r} is not a number. Write one such as 0.25, with no unit or thousands mark."
        )
    if _MAYBE_THOUSANDS.fullmatch(text) and not cell.exact and not (decimal and decimal in text):
        if not declared:
            raise cell.error(
                f"{cell.text!r} could be a decimal or thousands. Pass decimal='.' or decimal=','."
            )
        text = re.sub("[.,]", "", text)
    return float(text.replace(",", ".")) / scale
