"""Reads a matrix of who eats whom, from an array, a DataFrame or a file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gpujax_web.model import checks, limits
from gpujax_web.results.trouble import warn
from gpujax_web.webs import sheet

_FLAGS = {"true": 1.0, "false": 0.0, "x": 1.0, "yes": 1.0, "no": 0.0}


class _Sparse(Protocol):
    def toarray(self) -> np.ndarray: ...


Source: TypeAlias = sheet.Source | ArrayLike | _Sparse


class _Matrix(NamedTuple):
    values: np.ndarray
    rows: list[str] | None = None
    columns: list[str] | None = None


def _number(text: str) -> float | None:
    if sheet.Cell(text, "").blank:
        return 0.0
    try:
        return (
            _FLAGS[text.casefold()] if text.casefold() in _FLAGS else float(text.replace(",", "."))
        )
    except ValueError:
        return None


def _from_grid(name: str, grid: sheet.Grid) -> _Matrix:
    lines = [(number, [*map(sheet.clean, cells)]) for number, cells in grid if len(cells) > 1]
    lines = [
        (number, cells) for number, cells in lines if any(cells) and not cells[0].startswith("#")
    ]
    while lines and all(not cells[0] for _, cells in lines):  # empty columns on the left
        lines = [(number, cells[1:]) for number, cells in lines]
    while len(lines) > 1 and not any(lines[0][1][1:]):  # titles
        lines.pop(0)
    width = max(
        (max(k + 1 for k, text in enumerate(cells) if text) for _, cells in lines), default=0
    )
    if len(lines) < 2 or width < 2:
        raise ValueError(f"{name} holds no matrix. It needs a row and a column for each species.")
    top = lines[0][1]
    headed = not top[0] or any(_number(text) is None or text in "xX" for text in top if text)
    body = lines[1:] if headed else lines
    named = any(_number(cells[0]) is None for _, cells in body) or (headed and not top[0])
    named |= headed and len(top) == width - 1  # as R's write.table leaves it
    values = np.zeros((len(body), width - named))
    for i, (number, cells) in enumerate(body):
        for j, text in enumerate(cells[named:width]):
            if (value := _number(text)) is None:
                raise ValueError(
                    f"{name}, row {number}: {text!r} is not a number. A matrix has 0 where there is no "
                    "link. For a list of links, use from_table."
                )
            values[i, j] = value
    columns = top[named and len(top) >= width : width] if headed else None
    return _Matrix(values, [cells[0] for _, cells in body] if named else None, columns)


def _read(source: Source, encoding: str | None = None) -> _Matrix:
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        name, grids = sheet.grids(source, encoding)
        if any(separator for _, separator in grids):  # of text, only the likeliest reading
            grids = [max(grids, key=lambda pair: sheet.evenness(pair[0]))]
        errors = []
        for grid, _ in grids:
            try:
                return _from_grid(name, grid)
            except ValueError as error:
                errors.append(error)
        raise errors[0]
    if isinstance(source, pd.DataFrame):
        if len(source.columns) and not pd.api.types.is_numeric_dtype(source.iloc[:, 0]):
            source = source.set_index(source.columns[0])
        labels = (
            None if isinstance(a, pd.RangeIndex) else [*map(sheet.clean, a)] for a in source.axes
        )
        return _Matrix(_read(source.fillna(0).to_numpy(float)).values, *labels)
    values = np.asarray(source.toarray() if hasattr(source, "toarray") else source)
    if values.ndim != 2:
        raise ValueError(f"The matrix must have rows and columns, not the shape {values.shape}.")
    return _Matrix(checks.vector("The matrix", values.ravel()).reshape(values.shape))


def read(
    source: Source, consumers: str, species: Sequence[str] | None, encoding: str | None
) -> tuple[list[str], np.ndarray]:
    """The species, and whether each (in rows) eats each."""
    if consumers not in ("rows", "columns"):
        raise ValueError(
            f"consumers must be 'rows' or 'columns', whichever eat, not {consumers!r}."
        )
    values, rows, columns = _read(source, encoding)
    limits.within("species", max(values.shape))
    if not values.any():
        raise ValueError(
            "The matrix has no links. Check that its entries are numbers, and its separator."
        )
    if (values < 0).any():
        raise ValueError("The matrix has negative entries. For interaction rates, use from_matrix.")
    if rows is None or columns is None:
        if values.shape[0] != values.shape[1]:
            raise ValueError(
                f"A matrix of shape {values.shape} needs names for both rows and columns."
            )
        rows = columns = list(
            species or rows or columns or [f"S{k + 1}" for k in range(len(values))]
        )
        if len(rows) != len(values):
            raise ValueError(
                f"The matrix has {len(values)} species, but species has {len(rows)} names."
            )
    if sums := [
        name for name in (*rows, *columns) if name.casefold() in ("total", "totals", "sum")
    ]:
        raise ValueError(f"The matrix's {sums[0]!r} would be read as a species. Delete it.")
    spelt: dict[str, str] = {}
    for name in [*checks.names("row", rows), *checks.names("column", columns)]:
        if name not in rows and spelt.get(_folded(name), name) != name:
            warn(f"The column {name!r} is taken to be {spelt[_folded(name)]!r}.")
        spelt.setdefault(_folded(name), name)
    columns = [name if name in rows else spelt[_folded(name)] for name in columns]
    names = list(dict.fromkeys([*rows, *columns]))
    if species is not None and set(names) != set(names := list(checks.names("species", species))):
        raise ValueError(f"species must list the matrix's own names: {', '.join(spelt.values())}.")
    eats = np.zeros((len(names), len(names)), bool)
    eats[np.ix_([*map(names.index, rows)], [*map(names.index, columns)])] = values > 0
    return names, eats if consumers == "rows" else eats.T


def _folded(name: str) -> str:
    """R turns the spaces in a column's name into points."""
    return name.casefold().replace(".", " ")
