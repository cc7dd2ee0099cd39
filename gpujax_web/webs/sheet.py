"""Reads a table as spreadsheets save it, keeping each cell's address for error messages."""

from __future__ import annotations

import codecs
import collections
import csv
import io
import itertools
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
# Each format's reader in NetworkX, and a pattern that identifies its files.
_GRAPH_FORMATS = {
    "GML": ("read_gml", r"^\s*graph\s*\["),
    "Pajek": ("read_pajek", r"^\*vertices\s+\d"),
    "GraphML": ("read_graphml", r"<graphml\b"),
    "GEXF": ("read_gexf", r"<gexf\b"),
}
# By a file's first bytes: what it is, and what the user should do.
_BINARY_FORMATS: dict[bytes | tuple[bytes, ...], tuple[str, str]] = {
    b"\xd0\xcf\x11\xe0": ("a workbook of the old kind", "Save it as .xlsx or CSV."),
    (b"\x1f\x8b", b"\xfd7zXZ", b"RDX"): (
        "compressed, or R's own data",
        "Unpack it, or save it with write.csv.",
    ),
    (b"\0\1\0\0Standard ", b"SQLite format"): ("a database", "Export its diets or links as CSV."),
}
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Cell(NamedTuple):
    """One cell of a table: its text, and its address for error messages."""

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
    """Return a value as text, without invisible characters or repeated white space. NaN becomes ""."""
    text = "" if pd.isna(value) else unicodedata.normalize("NFC", str(value))
    return " ".join(re.sub("[\ufeff\u200b\x1a\0]", "", text).split())


def is_number(text: str) -> bool:
    """Return whether the text is a plain number, with a decimal point or a decimal comma."""
    return bool(_NUMBER.fullmatch(text.lower()))


def several_sheets(name: str, count: int) -> str:
    """Return the remark for a workbook in which more than one sheet holds a web."""
    return (
        f"{name} has {count} sheets that hold a web, and the first was read. "
        "For another, use pandas.read_excel."
    )


def _pajek_project_call(text: str, path: str) -> str | None:
    """Return the NetworkX call that reads the network in a Pajek project, or ``None`` for a plain file.

    A project holds more than its network, and NetworkX's ``read_pajek`` fails on the other sections.
    """
    lines = [line.strip().lower() for line in io.StringIO(text, newline=None)]
    first = next((k for k, line in enumerate(lines) if line.startswith("*network")), 0)
    ends = (
        k
        for k, line in enumerate(lines)
        if k > first and re.match(r"$|\*(vector|partition|network)", line)
    )
    last = next(ends, len(lines))
    if first == 0 and last == len(lines):
        return None
    return f"parse_pajek(open({path!r}).readlines()[{first}:{last}])  # read_pajek takes no project"


def _refuse_graphs(text: str, name: str, path: str) -> None:
    """If the text is in a graph format, raise an error that shows the code to read it."""
    for form, (reader, pattern) in _GRAPH_FORMATS.items():
        if re.search(pattern, text[:20_000], re.IGNORECASE | re.MULTILINE):
            unlabelled = form == "GML" and not re.search(r"\blabel\s", text)
            by_id = ", label='id'" if unlabelled else ""
            call = (
                form == "Pajek" and _pajek_project_call(text, path)
            ) or f"{reader}({path!r}{by_id})"
            raise ValueError(
                f"{name} is a graph in the {form} format. Read it with NetworkX, and say where its "
                "arrows point:\n"
                f"    graph = networkx.{call}\n"
                "    web = gw.FoodWeb.from_graph(graph, arrows='to_consumer')  # or 'to_resource'"
            )


def _decode(data: bytes, encoding: str | None, name: str, reading: Reading) -> str:
    """Return a file's bytes as text.

    Without an ``encoding``, UTF-32 is recognised by its byte order mark, and UTF-16 by that or by its
    zero bytes. Anything else is read as UTF-8, or failing that as Windows-1252, with a remark.
    """
    for start, (form, remedy) in _BINARY_FORMATS.items():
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


def _column_letters(column: int) -> str:
    """Return a spreadsheet's name for a column: A for 0, and AA for 26."""
    return (_column_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


def _has_row_names(body: Grid, titles: int) -> bool:
    """Return whether rows are numbered in a column with no title, as by R's ``write.table``."""
    numbers = [str(cells[0]) for _, cells in body if len(cells) == titles + 1]
    whole = len(numbers) == sum(any(cells) for _, cells in body) == len({*numbers})
    return whole and all(map(str.isdecimal, numbers))


def _parse_row(name: str, header: list[str], line: Line, texts: list[str]) -> Row:
    """Return a line's cells by their titles. ``texts`` are its values after ``clean``."""
    number, values = line
    is_prose = is_comment(texts[0]) or is_note(texts[0], alone=False)
    row = {}
    for column, (title, text) in enumerate(itertools.zip_longest(header, texts, fillvalue="")):
        place = f"cell {_column_letters(column)}{number}, " if isinstance(number, int) else ""
        address = f"{name}, row {number} ({place}column {title or column + 1!r})"
        if title:
            exact = bool(text) and not isinstance(values[column], str)
            row[title] = Cell(text, address, exact)
        elif text and any(header[:column]) and not is_prose:
            raise Cell(text, address).error(
                f"{text!r} has no header. Add one; or, if a decimal comma has split a number, "
                "save the file with semicolons."
            )
    return row


def under_header(grid: Grid, is_header: Callable[[list[str]], bool], name: str) -> list[Row] | None:
    """Return the rows below the first line that ``is_header`` accepts, or ``None`` if it accepts none.

    Blank lines and repeats of the header are skipped.
    """
    header: list[str] | None = None
    rows: list[Row] = []
    for k, line in enumerate(grid):
        texts = [clean(value) for value in line[1]]
        if header is None:
            # NumPy writes a comment sign before its header.
            titles = [*(text.lstrip("#% ") for text in texts[:1]), *texts[1:]]
            if not is_header(titles):
                continue
            header = ["", *titles] if _has_row_names(grid[k + 1 :], len(titles)) else titles
            repeated = [title for title in titles if title and texts.count(title) > 1]
            if repeated:
                raise ValueError(f"{name} has two columns {repeated[0]!r}. Remove one.")
        elif any(texts) and texts != header:
            rows.append(_parse_row(name, header, line, texts))
    return None if header is None else rows


def _sheets(data: bytes, name: str) -> list[Grid]:
    """Return the visible sheets of an .xlsx workbook."""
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
    """Return a source's name for messages, and its candidate grids, each with its separator.

    A DataFrame gives one grid and a workbook one for each sheet, with "" as the separator. A text file
    gives one grid for each separator that it might use.
    """
    if isinstance(source, pd.DataFrame):
        body = zip(map(str, source.index), source.to_numpy(object).tolist(), strict=True)
        return "The table", [([("header", list(source.columns)), *body], "")]
    if not hasattr(source, "read") and not isinstance(source, str | os.PathLike):
        raise TypeError(
            "Expected a DataFrame or a file. For an array of who eats whom, use from_adjacency."
        )
    name = "The table" if hasattr(source, "read") else Path(source).name
    data = source.read() if hasattr(source, "read") else Path(source).expanduser().read_bytes()
    if not isinstance(data, str) and data[:4] == b"PK\x03\x04":  # a zip archive, as .xlsx is
        return name, [(grid, "") for grid in _sheets(data, name)]
    text = data if isinstance(data, str) else _decode(data, encoding, name, reading)
    text = text.lstrip("\ufeff")  # a byte order mark
    _refuse_graphs(text, name, "FILE" if hasattr(source, "read") else os.fspath(source))

    def split(separator: str) -> Grid:
        lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(text, newline=None))
        return list(enumerate(csv.reader(lines, delimiter=separator, skipinitialspace=True), 1))

    return name, [(split(separator), separator) for separator in ",;\t| "]


def regularity(grid: Grid) -> tuple[int, int]:
    """Return how many rows have the commonest length above 1, and that length.

    This pair is greatest when a text was split at the right separator.
    """
    lengths = collections.Counter(
        len(cells) for _, cells in grid if len(cells) > 1 and not is_comment(str(cells[0]))
    )
    return max(((count, length) for length, count in lengths.items()), default=(0, 0))


def decimal_mark(cells: Iterable[Cell], separator: str) -> str:
    """Return the decimal mark that the unambiguous numbers use, or "" if they use both.

    If no number shows it, the mark is a point, except in a file with semicolons, where it stays unknown.
    """
    texts = [c.text.lower() for c in cells if not c.exact]
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    marks = {
        m for text in numbers if not _MAYBE_THOUSANDS.fullmatch(text) for m in ".," if m in text
    }
    if not marks and separator != ";":
        return "."
    return marks.pop() if len(marks) == 1 else ""


def number(cell: Cell, decimal: str, declared: bool) -> float:
    """Return the number in a cell, which may be a percentage.

    Text such as "1,234" is a decimal if it has the ``decimal`` mark. Otherwise it is an error, unless the
    user ``declared`` that mark, so that the other one is known to group thousands.
    """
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
