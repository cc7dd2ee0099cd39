"""Reads a matrix of who eats whom, from an array, a DataFrame or a file."""

from __future__ import annotations

import copy
import difflib
import os
import re
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gpujax_web.model import checks, limits
from gpujax_web.webs import matrix_sheet, sheet
from gpujax_web.webs.matrix_sheet import Matrix
from gpujax_web.webs.reading import Reading, is_account, listed, plain

_DEAD = re.compile("detrit|discard|offal|carcass", re.IGNORECASE)  # Ecopath gives these no column
_FEW = 5  # species that may all eat one by chance; and one in so many names on both sides is few
_ALIKE = 0.85  # difflib's ratio from which two names may be one, misspelt


class _Sparse(Protocol):
    def toarray(self) -> np.ndarray: ...


Source: TypeAlias = sheet.Source | ArrayLike | _Sparse


def _from_file(source: sheet.Source, encoding: str | None, reading: Reading) -> Matrix:
    name, grids = sheet.grids(source, encoding, reading)
    if any(separator for _, separator in grids):  # of text, only the likeliest reading
        grids = [max(grids, key=lambda pair: sheet.evenness(pair[0]))]
    found, errors = [], []
    for grid, _ in grids:
        try:
            found.append((matrix_sheet.find(name, grid, copy.deepcopy(reading)), grid))
        except ValueError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    sound = [grid for matrix, grid in found if matrix.values.any() and not matrix.faults]
    if len(sound) > 1:
        reading.remark(sheet.several_sheets(name, len(sound)))
    return matrix_sheet.find(name, sound[0] if sound else found[0][1], reading)


def _read(source: Source, encoding: str | None, reading: Reading) -> Matrix:
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        return _from_file(source, encoding, reading)
    if isinstance(source, pd.DataFrame):
        limits.within("species", min(source.shape))
        corner = [""] * (not isinstance(source.index, pd.RangeIndex))
        grid: sheet.Grid = [("header", [*corner, *source.columns])]
        grid += [(str(row[0]), row[not corner :]) for row in source.itertuples(name=None)]
        return matrix_sheet.find("The matrix", grid, reading, headed=True)
    values = np.asarray(source.toarray() if hasattr(source, "toarray") else source)
    if values.ndim != 2:
        raise ValueError(f"The matrix must have rows and columns, not the shape {values.shape}.")
    return Matrix(checks.vector("The matrix", values.ravel()).reshape(values.shape))


def _are_automatic(names: list[str] | None) -> bool:
    """As R and pandas number what has no names: 1 2 3, V1 V2 V3 or [,1] [,2] [,3]."""
    found = [
        re.fullmatch(r"(?:[VX]|X\.\.|\[,?|Var)?(\d+)(?:,?\]|\.)?", name) for name in names or ()
    ]
    numbers = [int(match[1]) for match in found if match]
    return len(numbers) == len(found) and numbers[:1] <= [2] and all(np.diff(numbers) == 1)


def _mangled(name: str) -> str:
    """As R's ``make.names`` has it."""
    return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")


def _matched(rows: list[str], columns: list[str], reading: Reading) -> list[str]:
    """The columns, each spelt as its row is."""
    spellings: list[Callable[[str], str]] = [
        lambda name: re.sub(r"[._ ]+", " ", plain(name)).strip(),
        lambda name: re.sub(r"^x(?=[\W\d_])|[\W_]", "", name.casefold()),
    ]
    free, unique = [name for name in rows if name not in columns], dict[str, str]()
    for name in free:  # R numbers the names that it has made equal
        count = sum(_mangled(other) == _mangled(name) for other in unique.values())
        unique[_mangled(name) + f".{count}" * bool(count)] = name
    found = {title: unique[title] for title in columns if title in unique and title not in rows}
    for strict, spelt in zip((False, True), spellings, strict=True):
        for title in (title for title in columns if title not in rows and title not in found):
            # Punctuation counts, as in "Cod 0" and "Cod 0+", unless a program has removed it.
            same = [
                name
                for name in free
                if spelt(name) == spelt(title) and name not in found.values()
                and (not strict or any(re.fullmatch(r"[\w.]+", text) for text in (name, title)))
            ]  # fmt: skip
            if len(same) > 1:
                raise ValueError(
                    f"The column {title!r} could be {listed(same)}. Spell it as its row is."
                )
            found |= dict.fromkeys([title][: len(same)], "".join(same))
    for title, name in list(found.items())[:3]:
        reading.remark(f"The column {title!r} is taken to be {name!r}.")
    if len(found) > 3:
        reading.remark(
            f"So are {len(found) - 3} more, whose rows differ only in case or punctuation."
        )
    return [found.get(title, title) for title in columns]


def _doubt_the_sides(matrix: Matrix, rows: list[str], columns: list[str], reading: Reading) -> None:
    """A name on one side alone is usually a producer or a top predator. These are the other cases."""
    alone = [
        [name for name in one if name not in other]
        for one, other in [(rows, columns), (columns, rows)]
    ]
    shared, remedy = len(rows) - len(alone[0]), "If they are the same, spell them alike."
    in_step = sum(map(str.__eq__, rows, columns))
    square = len(rows) == len(columns) and (2 * shared < len(rows) or in_step == shared > 1)
    if alone[0] and (square or _FEW * shared < min(len(rows), len(columns))):
        reading.remark(
            f"The matrix's sides share only {shared} of their {min(len(rows), len(columns))} names, "
            f"so it has {len(rows) + len(columns) - shared} species. Only rows: {listed(alone[0])}. "
            f"Only columns: {listed(alone[1])}. {remedy}"
        )
        return
    for title in alone[1]:
        opposite = rows[(k := columns.index(title)) : k + 1] if 2 * in_step > len(columns) else []
        for name in {*difflib.get_close_matches(title, alone[0], 1, _ALIKE), *opposite} & {
            *alone[0]
        }:
            if name in opposite or re.findall(r"\d+", name) == re.findall(r"\d+", title):
                reading.remark(
                    f"The row {name!r} and the column {title!r} are two species. {remedy}"
                )
    empty = [not side.any(axis=1)[:shared].all() for side in (matrix.values, matrix.values.T)]
    extra = [name for name in (*alone[0], *alone[1]) if not _DEAD.search(name)]
    if in_step == shared and all(empty) and extra:
        reading.remark(
            f"Beyond a square of {shared} species, these count as species too: {listed(extra)}. Name any "
            "that is not in ignore=."
        )


def _doubt_the_lines(matrix: Matrix, rows: list[str], columns: list[str], reading: Reading) -> None:
    """A heading has no links, and a statistic has them all."""
    for side, other, values in (rows, columns, matrix.values), (columns, rows, matrix.values.T):
        own = [
            (name, line > 0) for name, line in zip(side, values, strict=True) if name not in other
        ]
        full = [name for name, line in own if line.all() and len(line) > _FEW]
        for how, names in (
            ("no link", [name for name, line in own if not line.any()]),
            ("every link", full),
        ):
            if names:
                reading.remark(
                    f"Kept as species, with {how}: {listed(names)}. Name any that is none in ignore=."
                )


def _without_accounts(matrix: Matrix, kept: Sequence[str], reading: Reading) -> Matrix:
    def wanted(names: list[str] | None, count: int) -> list[int]:
        unwanted = [
            name
            for name in names or ()
            if is_account(name) and name not in kept and not reading.ignored(name)
        ]
        reading.leave_out("as bookkeeping (list any real species in species=)", *unwanted)
        return [
            k
            for k in range(count)
            if not (names and (names[k] in unwanted or reading.ignored(names[k])))
        ]

    values, rows, columns, faults = matrix
    i, j = wanted(rows, len(values)), wanted(columns, values.shape[1])
    for (row, column), fault in faults.items():
        if row in i and column in j:
            place = f", in the column {columns[column]!r}" if columns else ""
            raise ValueError(
                f"{fault}{place}. A matrix has 0 where there is no link. Name a row or column that is no "
                "species in ignore=. For a list of links, use from_table."
            )
    return Matrix(
        values[np.ix_(i, j)], rows and [rows[k] for k in i], columns and [columns[k] for k in j]
    )


def _by_place(side: list[str], other: list[str], reading: Reading) -> list[str]:
    """Ecopath lists consumers first, and heads their columns with their numbers."""
    if (
        not _are_automatic(side)
        or _are_automatic(other)
        or len(side) > len(other)
        or "0" in side[0]
    ):
        return side
    first = int(re.sub(r"\D", "", side[0])) - 1
    names = other[first : first + len(side)]
    reading.remark(f"{side[0]!r} to {side[-1]!r} are taken to be {names[0]!r} to {names[-1]!r}.")
    return names


def _named(matrix: Matrix, species: Sequence[str] | None, reading: Reading) -> Matrix:
    """With names on both sides, and without what is no species."""
    values, rows, columns, _ = matrix
    if values.shape[0] == values.shape[1] and (_are_automatic(rows) or _are_automatic(columns)):
        own = [side for side in (rows, columns) if side and not _are_automatic(side)]
        numbered = [] if columns in (None, [*map(str, range(len(values)))]) else [columns]
        default = [*own, *numbered, [f"S{k + 1}" for k in range(len(values))]][0]
        rows = columns = list(
            default if own and set(species or ()) <= set(own[0]) else species or default
        )
        if len(rows) != len(values):
            raise ValueError(
                f"The matrix has {len(values)} species, but species has {len(rows)} names."
            )
    elif rows and columns:
        rows, columns = _by_place(rows, columns, reading), _by_place(columns, rows, reading)
        rows, columns = list(checks.names("row", rows)), list(checks.names("column", columns))
        reading.ignore += [
            title for title in columns if any(_mangled(name) == title for name in reading.ignore)
        ]
        columns = _matched(rows, columns, reading)
    reading.check_ignored([*(rows or ()), *(columns or ()), *(matrix.columns or ())])
    left = _without_accounts(matrix._replace(rows=rows, columns=columns), species or (), reading)
    if left.values.shape != values.shape and len({*left.values.shape}) == 1:
        return _named(left, species, Reading())  # a side may be mere numbers
    if not (left.rows and left.columns) or _are_automatic(left.rows) != _are_automatic(
        left.columns
    ):
        raise ValueError(
            f"A matrix of shape {left.values.shape} needs names for both rows and columns."
        )
    return left


def read(
    source: Source,
    consumers: str,
    species: Sequence[str] | None,
    encoding: str | None,
    reading: Reading,
) -> tuple[list[str], np.ndarray]:
    """The species, and whether each (in rows) eats each."""
    if consumers not in ("rows", "columns"):
        raise ValueError(
            f"consumers must be 'rows' or 'columns', whichever eat, not {consumers!r}."
        )
    matrix = _read(source, encoding, reading)
    limits.within("species", max(matrix.values.shape))
    species = None if species is None else checks.names("species", species)
    matrix = _named(matrix, species, reading)
    values, rows, columns = matrix.values, matrix.rows or [], matrix.columns or []
    if not values.any():
        raise ValueError(
            "The matrix has no links. Check that its entries are numbers, and its separator."
        )
    if (values < 0).any():
        raise ValueError("The matrix has negative entries. For interaction rates, use from_matrix.")
    checks.names("row", rows)
    if species is None:
        _doubt_the_sides(matrix, rows, columns, reading)
        _doubt_the_lines(matrix, rows, columns, reading)
    names = list(dict.fromkeys([*rows, *columns]))
    if species is not None and set(names) != set(species):
        raise ValueError(f"species must list the matrix's own names: {', '.join(names)}.")
    names = list(species or names)
    eats = np.zeros((len(names), len(names)), bool)
    eats[np.ix_([*map(names.index, rows)], [*map(names.index, columns)])] = values > 0
    return names, eats if consumers == "rows" else eats.T
