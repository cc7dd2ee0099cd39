"""Builds a food web from a table with a row for each link."""

from __future__ import annotations

import contextlib
import difflib
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, Protocol, cast

import pandas as pd

from gpujax_web.model import checks
from gpujax_web.webs import link_rows, responses, sheet
from gpujax_web.webs.link_rows import MISSING_NAMES
from gpujax_web.webs.reading import Reading, is_comment, normalised_name, normalised_title
from gpujax_web.webs.sheet import Cell, Row

_SPELLINGS = {
    "consumer": "consumer predator contaxonomy consumername predatorname",
    "resource": "resource prey restaxonomy resourcename preyname",
    "a": "a attack attackrate",
    "b": "b saturation",
    "handling": "h handling handlingtime",
    "efficiency": "e efficiency",
    "preference": "w preference",
    "mortality": "m mortality",
    "response": "response functionalresponse",
    "exponent": "q exponent",
    "switching": "s switching",
    "self_limitation": "d selflimitation",
    "r": "r growth growthrate",
    "K": "k capacity carryingcapacity",
}
_COLUMNS = {text: column for column, words in _SPELLINGS.items() for text in words.split()}
_TEXT = ("consumer", "resource", "response")
_OF_CONSUMER = ("mortality", "response", "exponent", "switching", "self_limitation")
_OF_LINK = ("a", "b", "handling", "efficiency", "preference")
Titles = Mapping[str, str | int]  # the user's, by column: a title, or a position
_Parser = Callable[[str, Cell], float | str]  # from a column and one of its cells to the value


class _Web(Protocol):
    """The methods of ``FoodWeb`` that are used here. That module imports this one."""

    def producer(self, name: str, *args: Any, **rates: Any) -> object: ...
    def consumer(self, name: str, *args: Any, **rates: Any) -> object: ...
    def link(self, consumer: str, resource: str, *args: Any, **rates: Any) -> object: ...


def _rows_under_header(name: str, grid: sheet.Grid, named: Titles) -> list[Row] | None:
    """Return a grid's rows by title, or ``None`` if it lacks a consumer's or a resource's column.

    If the columns are ``named`` by position, their titles are "column 0", "column 1" and so on.
    """
    if any(isinstance(title, int) for title in named.values()):
        filled = [(number, cells) for number, cells in grid if number != "header"]
        width = max(
            (len(cells) for _, cells in filled if cells and not is_comment(str(cells[0]))),
            default=0,
        )
        if width <= max(map(int, named.values())):
            return None
        return sheet.under_header([(0, [f"column {k}" for k in range(width)]), *filled], bool, name)

    titled = cast("Collection[str]", named.values())

    def is_header(titles: list[str]) -> bool:
        words = {*map(normalised_title, titles)}
        known = {*named, *map(_COLUMNS.get, words)}
        return {"consumer", "resource"} <= known and words >= {*map(normalised_title, titled)}

    return sheet.under_header(grid, is_header, name)


def _read_rows(
    table: sheet.Source, encoding: str | None, named: Titles, reading: Reading
) -> tuple[list[Row], str]:
    """Return the rows and the separator of the first candidate grid that has the needed columns."""
    name, grids = sheet.grids(table, encoding, reading)
    by_regularity = sorted(grids, key=lambda pair: sheet.regularity(pair[0]), reverse=True)
    by_position = int in map(type, named.values())
    for grid, separator in by_regularity if by_position else grids:
        rows = _rows_under_header(name, grid, named)
        if not rows:
            continue
        if not separator:  # a workbook or a DataFrame
            count = sum(bool(_rows_under_header(name, other, named)) for other, _ in grids)
            if count > 1:
                reading.remark(sheet.several_sheets(name, count))
        return rows, separator
    first = next((cells for _, cells in by_regularity[0][0] if len([*filter(None, cells)]) > 1), [])
    raise ValueError(
        f"{name} needs a header with the columns 'consumer' and 'resource', then a row for each link. Its "
        f"columns begin {[*map(sheet.clean, first[:12])]}. Say which is which, as in "
        "columns={'consumer': 'to', 'resource': 'from'}, or by position from 0 if there is no header. "
        "For a matrix of who eats whom, use from_adjacency."
    )


def _known_columns(rows: list[Row], named: Titles, reading: Reading) -> dict[str, str]:
    """Return this table's title for each column of ``_SPELLINGS`` that it has.

    Other columns are left out, but a title that looks like a misspelling of a known one is an error.
    """
    words = {normalised_title(title): title for title in rows[0]}
    unknown = []
    columns = {
        k: words[normalised_title(f"column {t}" if isinstance(t, int) else t)]
        for k, t in named.items()
    }
    for title in (t for t in rows[0] if t not in columns.values() and not reading.ignored(t)):
        column = _COLUMNS.get(normalised_title(title))
        # One letter in the other case, such as M for m, may well mean something else.
        doubtful = len(normalised_title(title)) == 1 and title[0].isupper() != (column == "K")
        texts = [row[title].text for row in rows if not row[title].blank]
        if not column or column in named or (doubtful and not any(map(sheet.is_number, texts))):
            unknown.append(title)
        elif columns.setdefault(column, title) != title:
            raise ValueError(
                f"The columns {columns[column]!r} and {title!r} mean the same. Name one in ignore=."
            )
        elif doubtful:
            reading.remark(
                f"The column {title!r} is read as {column}. If it is something else, such as a body "
                f"mass, name it in ignore=; if not, pass columns={{{column!r}: {title!r}}}."
            )
    for title in (title for title in unknown if normalised_title(title) not in _COLUMNS):
        near = difflib.get_close_matches(normalised_title(title), _COLUMNS, 1, 0.8)
        if near and _COLUMNS[near[0]] not in columns:
            raise ValueError(
                f"Unknown column {title!r}. Did you mean {_COLUMNS[near[0]]!r}? If not, name it in ignore=."
            )
    if "b" in columns and "handling" in columns:
        raise ValueError("The table has both b and a handling time. Keep one: b = a * handling.")
    if columns.keys() - {"consumer", "resource"} or any(map(_may_be_rates, unknown)):
        reading.leave_out(
            f"as columns that were not used (known: {', '.join(_SPELLINGS)})", *unknown
        )
    return columns


def _may_be_rates(title: str) -> bool:
    """Return False for the metadata columns of databases, which are left out without a warning."""
    return not re.match(r"(link|con|res|foodweb|study|sampling)\.", title)


@contextlib.contextmanager
def _errors_located_at(cell: Cell) -> Iterator[None]:
    """Put the cell's address before the message of any ``ValueError``."""
    try:
        yield
    except ValueError as error:
        raise cell.error(str(error)) from None


def _unify_names(rows: list[Row], reading: Reading) -> list[str]:
    """Give each species its first spelling in every row, and return the species."""
    names: dict[str, str] = {}
    for row in rows:
        for role in ("resource", "consumer"):
            cell = row[role]
            other = row["consumer" if role == "resource" else "resource"]
            rated = any(not row[column].blank for column in _OF_LINK if column in row)
            # A row may declare a species alone: a consumer, with no resource and no rates of a link.
            declares_species = role == "resource" and other.text and not rated
            if cell.text in MISSING_NAMES or (declares_species and not cell.text):
                row[role] = cell._replace(text="")
                continue
            if not cell.text:
                raise cell.error(f"the {role} is missing. Fill it in, or delete the row.")
            name = names.setdefault(normalised_name(cell.text), cell.text)
            if name != cell.text:
                reading.remark(f"{cell.address}: {cell.text!r} is taken to be {name!r}.")
            row[role] = cell._replace(text=name)
    return list(names.values())


def _common_values(rows: list[Row], columns: Iterable[str], parse: _Parser) -> dict[str, Any]:
    """Return the value that the rows give for each column, if any. Rows that disagree are an error."""
    found: dict[str, float | str] = {}
    for row in rows:
        for column in columns:
            if column in row and not row[column].blank:
                new = parse(column, row[column])
                if found.setdefault(column, new) != new:
                    raise row[column].error(
                        f"an earlier row gives this species {found[column]}. Make them agree."
                    )
    return found


def _parse(column: str, cell: Cell, *, mark: str, declared: bool) -> float | str:
    """Return a cell's functional response or rate. ``mark`` and ``declared`` are for ``sheet.number``."""
    if column == "response":
        with _errors_located_at(cell):
            return responses.canonical(cell.text)
    number = sheet.number(cell, mark, declared)
    if number < 0 or (number == 0 and column in ("K", "exponent")):
        raise cell.error(
            f"{cell.text} is too small. Rates are positive, also those that are losses."
        )
    return number


def _read_links(
    table: sheet.Source, encoding: str | None, named: Titles, reading: Reading
) -> tuple[list[Row], str]:
    """Return the rows that are links or lone species, keyed as ``_SPELLINGS`` is, and the separator."""
    found, separator = _read_rows(table, encoding, named, reading)
    columns = _known_columns(found, named, reading)
    ends = columns["consumer"], columns["resource"]
    reading.check_ignored({*found[0], *(row[title].text for row in found for title in ends)})
    others = [t for t in found[0] if t not in columns.values() and not reading.ignored(t)]
    headless = int in map(type, named.values()) and not isinstance(table, pd.DataFrame)
    found = link_rows.links(found, ends, others, headless, reading)
    if not any(all(row[title].text for title in ends) for row in found):
        raise ValueError("The table has no links. It needs a row with a consumer and its resource.")
    return [{column: row[title] for column, title in columns.items()} for row in found], separator


def _add_species(
    web: _Web,
    names: list[str],
    rows: list[Row],
    default_response: str,
    defaults: Collection[str],
    parse: _Parser,
) -> set[str]:
    """Declare each species, and return the consumers whose response is linear.

    A species is a producer if it eats nothing at a positive rate, or if it has an ``r`` or ``K`` that is
    not among the ``defaults``. It is a consumer if it has a resource.
    """
    linear = set()
    for name in names:
        own = [row for row in rows if row["consumer"].text == name]
        eaten = [row for row in rows if row["resource"].text == name]
        eating = [row for row in own if row["resource"].text]
        alone = [row for row in own if not row["resource"].text]
        fed = any(_common_values([row], ["a"], parse).get("a", 1) for row in eating)
        growth = _common_values([*eaten, *alone], ("r", "K"), parse)
        if not fed or growth.keys() - defaults:
            web.producer(name, **growth)
        if eating:
            settings = {"response": default_response, **_common_values(eating, _OF_CONSUMER, parse)}
            web.consumer(name, **settings | ({} if fed else {"mortality": 0}))
            if settings["response"] == "linear":
                linear.add(name)
    return linear


def _add_link(web: _Web, row: Row, is_linear: bool, parse: _Parser) -> None:
    """Declare a row's link. ``is_linear`` says that its consumer needs no saturation."""
    rates = _common_values([row], _OF_LINK, parse)
    optional = ("preference", "b", "handling") if is_linear else ("preference",)
    for column in _OF_LINK:
        if column in row and column not in rates and column not in optional:
            raise row[column].error("the cell is empty. Give a number.")
    if "handling" in rates:
        rates["b"] = rates.get("a", 1) * rates.pop("handling")
    with _errors_located_at(row["consumer"]):
        web.link(row["consumer"].text, row["resource"].text, **rates)


def fill_from_table(
    web: _Web,
    table: sheet.Source,
    encoding: str | None,
    decimal: str | None,
    named: Titles,
    defaults: Mapping[str, float | str],
    reading: Reading,
) -> bool:
    """Add a table's species and links to ``web``, and return whether it or ``defaults`` gave any rates.

    The arguments are those of ``FoodWeb.from_table``, whose ``columns`` are ``named`` here.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    for column in [*named, *defaults]:
        checks.index_of("column", column, list(_SPELLINGS))
    if len({type(title) for title in named.values()}) > 1 or len({*named.values()}) < len(named):
        raise ValueError(
            f"columns must be distinct, and all titles or all positions, not {named!r}."
        )
    rows, separator = _read_links(table, encoding, named, reading)
    given = {*rows[0], *defaults} - {"consumer", "resource"}
    for row, (column, default) in itertools.product(rows, defaults.items()):
        if column not in row and (column not in _OF_LINK or row["resource"].text):
            row[column] = Cell(str(default), f"The keyword {column}", exact=True)
    numbers = (cell for row in rows for column, cell in row.items() if column not in _TEXT)
    mark = decimal or sheet.decimal_mark(numbers, separator)
    parse = functools.partial(_parse, mark=mark, declared=decimal is not None)

    response = "II" if {"b", "handling"} & given else "linear"
    linear = _add_species(web, _unify_names(rows, reading), rows, response, defaults, parse)
    rows = [row for row in rows if row["consumer"].text and row["resource"].text]
    if not given:  # databases repeat a link for each life stage or study
        rows = list({(row["consumer"].text, row["resource"].text): row for row in rows}.values())
    for row in rows:
        _add_link(web, row, row["consumer"].text in linear, parse)
    return bool(given - {"response"})
