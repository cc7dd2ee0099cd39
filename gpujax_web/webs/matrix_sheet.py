"""Finds a matrix in a sheet: its header, its names and its numbers, among titles and footnotes."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

import numpy as np

from gpujax_web.webs import sheet
from gpujax_web.webs.reading import Reading, is_comment, is_note

_FLAGS = {"true": 1.0, "false": 0.0, "x": 1.0, "yes": 1.0, "no": 0.0, "wahr": 1.0, "falsch": 0.0}
_CORNER = re.compile(r"Unnamed: \d+|\.\.\.\d+")  # what pandas and readr make of an empty title


class Matrix(NamedTuple):
    values: np.ndarray  # NaN where a cell holds no number
    rows: list[str] | None = None
    columns: list[str] | None = None
    faults: dict[tuple[int, int], str] = {}  # what to say of those cells, unless they are left out


def _number(text: str) -> float | None:
    if sheet.Cell(text, "").blank:
        return 0.0
    if text.casefold() in _FLAGS:
        return _FLAGS[text.casefold()]
    try:
        number = float(text.lstrip("'").removesuffix("%").replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def _name(text: str) -> str:
    """A spreadsheet may write a row's number as 1.0, and a dash is no name."""
    whole = re.fullmatch(r"\d+([.,]0+)?(e\+?0+)?", text, re.IGNORECASE)
    return re.split(r"\D", text)[0] if whole else "" if text == "-" else text


def _is_word(text: str) -> bool:
    return _number(text) is None


def _counts(texts: list[str]) -> bool:
    """Whether these are whole numbers that tell rows or columns apart, and no flags."""
    return (
        all(map(str.isdecimal, texts))
        and len(set(texts)) == len(texts)
        and max(map(int, texts)) > 1
    )


class _Line(NamedTuple):
    number: int | str
    cells: list[str]


def _lines(grid: sheet.Grid, reading: Reading) -> list[_Line]:
    """Those from the header on, without comments and notes, and without empty columns on the left."""
    lines = [_Line(number, [*map(sheet.clean, cells)]) for number, cells in grid]
    lines = [line for line in lines if any(line.cells)]
    full = sheet.evenness([(0, line.cells) for line in lines])[1]
    if (
        lines
        and len(lines[0].cells) == full
        and all(lines[0].cells[1:])
        and not lines[0].cells[0][1:]
    ):
        lines[0].cells[0] = lines[0].cells[0].strip("#%")  # the corner, over a column of numbers
    for _, cells in lines:
        if (
            is_comment(cells[0])
            and len(cells) == full
            and any(cells[1:])
            and not any(map(_is_word, cells[1:]))
        ):
            reading.leave_out("as a comment", cells[0])
    lines = [line for line in lines if not is_comment(line.cells[0])]
    while len(lines) > 1 and _is_title(lines[0].cells, lines[1].cells):
        lines.pop(0)
    header, kept = lines[0].cells if lines else [], lines[:1]
    for line in lines[1:]:
        first, *rest = filter(None, line.cells)
        if line.cells == header and any(map(_is_word, header)):
            continue
        if (
            first in header
            or not is_note(first, alone=not rest)
            or (rest and len(rest) >= full - 1)
        ):
            kept.append(line)
        elif len(line.cells) > 1:
            reading.leave_out("as a note", " ".join([first, *rest]))
    while kept and not any(cells[0] for _, cells in kept):
        kept = [_Line(number, cells[1:]) for number, cells in kept]
    return kept


def _is_title(cells: list[str], below: list[str]) -> bool:
    """A header has a name for each column of the row below it."""
    filled, wanted = (len([*filter(None, row)]) for row in (cells, below))
    if filled == 1:
        return (
            bool(cells[0])
            or wanted > 2
            or (wanted == 2 and all(map(_is_word, filter(None, below))))
        )
    return any(map(_is_word, cells)) and filled < wanted - 2


def _labels(body: list[_Line], top: list[str] | None, width: int) -> tuple[int | None, int]:
    """The column that names the rows, and the first that holds the matrix."""

    def column(k: int) -> list[str]:
        return [cells[k] for _, cells in body]

    def wordy(k: int) -> bool:
        return k < width - 1 and 2 * sum(map(_is_word, column(k))) > len(body)

    first = int(bool(numbers := [*filter(None, column(0))]) and _counts(numbers) and wordy(1))
    if words := len([*itertools.takewhile(wordy, range(first, width))]):
        # Of several, such as a guild and a species, the one that the header repeats or that never repeats.
        def fit(k: int) -> tuple[int, int]:
            return len({*column(k)} & {*(top or ())}), len({*column(k)})

        return max(range(first, first + words), key=fit), first + words
    if any(map(_is_word, column(0))) or (top and not top[0]):
        return 0, 1
    return (0, 1) if top and width == len(body) + 1 and _counts(column(0)) else (None, 0)


def find(name: str, grid: sheet.Grid, reading: Reading, headed: bool = False) -> Matrix:
    """``headed``: the first line is known to be a header."""
    lines = _lines(grid, reading)
    width = max((k + 1 for _, cells in lines for k, text in enumerate(cells) if text), default=0)
    if len(lines) < 2 or width < 2:
        raise ValueError(f"{name} holds no matrix. It needs a row and a column for each species.")
    first = ["" if _CORNER.fullmatch(text) else text for text in lines[0].cells]
    # With names on the left, a first line is a header only by its other cells.
    entries = first[1:] if any(_is_word(cells[0]) for _, cells in lines[1:]) else first
    headed |= not first[0] or any(_is_word(text) for text in entries) or "X" in first[:1]
    headed |= all(entries) and _counts(entries) and (len(entries) > 2 or len(lines) > len(entries))
    if headed and len(first) == width - 1 and first[0]:  # as R's write.table leaves it
        first = ["", *first]
    top = (first + [""] * width)[:width] if headed else None
    body = [_Line(number, (cells + [""] * width)[:width]) for number, cells in lines[headed:]]
    if top and len(body) > 1 and _two_headers(top, body[0].cells):
        below = body.pop(0).cells
        top = below if _is_word(below[-1]) else top
    label, start = _labels(body, top, width)
    used = [
        j for j in range(start, width) if not top or top[j] or any(cells[j] for _, cells in body)
    ]
    rows = None if label is None else [_name(cells[label] or cells[0]) for _, cells in body]
    columns = [top[j] for j in used] if top else None
    if columns and label:  # a header of the rows' own numbers
        named = {cells[0]: cells[label] for _, cells in body if cells[0].isdecimal()}
        columns = [named.get(re.sub(r"^[XV](?=\d+$)", "", title), title) for title in columns]
        reading.leave_out(
            "as a column of text",
            *(t for j, t in enumerate(top or ()) if t and 0 < j < start and j != label),
        )
    values, faults = np.zeros((len(body), len(used))), {}
    for (i, (number, cells)), (k, j) in itertools.product(enumerate(body), enumerate(used)):
        if cells[j] and cells[j] != "0":
            values[i, k] = np.nan if (value := _number(cells[j])) is None else value
            if value is None:
                faults[i, k] = f"{name}, row {number}: {cells[j]!r} is not a number"
    if rows and "" in rows:
        raise ValueError(
            f"{name}, row {body[rows.index('')].number} has no name. "
            "Give it one; or delete it, if it holds sums; or join it to the header, if it is part of that."
        )
    if columns and "" in columns:
        raise ValueError(
            f"{name}, column {used[columns.index('')] + 1} has no name. Give it one; or delete it, "
            "if it holds sums; or, if a decimal comma has split a number, save the file with semicolons."
        )
    if rows and columns:
        rows, columns = _without_numbers(rows, columns)
        columns, rows = _without_numbers(columns, rows)
    return Matrix(values, rows, columns, faults)


def _without_numbers(side: list[str], other: list[str]) -> tuple[list[str], list[str]]:
    """Printed tables have "3 Cod" on one side, and "3" or "Cod" on the other."""
    found = {name: match for name in side if (match := re.fullmatch(r"(\d+)[.):]? (\D.*)", name))}
    numbers = [match[1] for match in found.values()]
    if 2 * len(found) <= len(side) or not _counts(numbers) or found.keys() & {*other}:
        return side, other
    names = {match[1]: match[2] for match in found.values()}
    bare = [found[name][2] if name in found else name for name in side]
    return bare, [names.get(re.sub(r"^[XV](?=\d+$)", "", name), name) for name in other]


def _two_headers(upper: list[str], lower: list[str]) -> bool:
    """Numbers and then names, or the reverse."""
    numbers, names = (lower, upper) if _is_word(upper[-1]) else (upper, lower)
    numbers = [*filter(None, numbers[2:])]
    if not (len(numbers) > 1 and _counts(numbers) and all(map(_is_word, names[2:]))):
        return False
    return names is lower or not lower[0]
