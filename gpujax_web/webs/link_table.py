"""Builds a food web from a table with a row for each link."""

from __future__ import annotations

import contextlib
import difflib
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, Protocol, cast

import pandas as pd

from gpujax_web.model import checks
from gpujax_web.webs import link_rows, responses, sheet
from gpujax_web.webs.link_rows import NOBODY
from gpujax_web.webs.reading import Reading, is_comment, plain, word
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


class _Web(Protocol):
    def producer(self, name: str, *args: Any, **rates: Any) -> object: ...
    def consumer(self, name: str, *args: Any, **rates: Any) -> object: ...
    def link(self, consumer: str, resource: str, *args: Any, **rates: Any) -> object: ...


def _header(name: str, grid: sheet.Grid, named: Titles) -> list[Row] | None:
    """The rows under a header, or under numbers if the columns are ``named`` by position."""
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
        words = {*map(word, titles)}
        known = {*named, *map(_COLUMNS.get, words)}
        return {"consumer", "resource"} <= known and words >= {*map(word, titled)}

    return sheet.under_header(grid, is_header, name)


def _rows(
    table: sheet.Source, encoding: str | None, named: Titles, reading: Reading
) -> tuple[list[Row], str]:
    name, grids = sheet.grids(table, encoding, reading)
    by_evenness = sorted(grids, key=lambda pair: sheet.evenness(pair[0]), reverse=True)
    for grid, separator in by_evenness if int in map(type, named.values()) else grids:
        if rows := _header(name, grid, named):
            if (
                not separator
                and (count := sum(bool(_header(name, g, named)) for g, _ in grids)) > 1
            ):
                reading.remark(sheet.several_sheets(name, count))
            return rows, separator
    first = next((cells for _, cells in by_evenness[0][0] if len([*filter(None, cells)]) > 1), [])
    raise ValueError(
        f"{name} needs a header with the columns 'consumer' and 'resource', then a row for each link. Its "
        f"columns begin {[*map(sheet.clean, first[:12])]}. Say which is which, as in "
        "columns={'consumer': 'to', 'resource': 'from'}, or by position from 0 if there is no header. "
        "For a matrix of who eats whom, use from_adjacency."
    )


def _known_columns(rows: list[Row], named: Titles, reading: Reading) -> dict[str, str]:
    """Each known column's title in this table."""
    words, unknown = {word(title): title for title in rows[0]}, []
    columns = {k: words[word(f"column {t}" if isinstance(t, int) else t)] for k, t in named.items()}
    for title in (t for t in rows[0] if t not in columns.values() and not reading.ignored(t)):
        column, letter = _COLUMNS.get(word(title)), len(word(title)) == 1
        doubtful = letter and title[0].isupper() != (column == "K")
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
    for title in (title for title in unknown if word(title) not in _COLUMNS):
        near = difflib.get_close_matches(word(title), _COLUMNS, 1, 0.8)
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
    """Databases' notes are left out without a word."""
    return not re.match(r"(link|con|res|foodweb|study|sampling)\.", title)


@contextlib.contextmanager
def _blaming(cell: Cell) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise cell.error(str(error)) from None


def _unify_names(rows: list[Row], reading: Reading) -> list[str]:
    """Give each species its first spelling in every row, and list them."""
    names: dict[str, str] = {}
    for row in rows:
        for role in ("resource", "consumer"):
            cell = row[role]
            other = row["consumer" if role == "resource" else "resource"]
            rated = any(not row[column].blank for column in _OF_LINK if column in row)
            if cell.text in NOBODY or not (
                cell.text or rated or role == "consumer" or not other.text
            ):
                row[role] = cell._replace(text="")
                continue
            if not cell.text:
                raise cell.error(f"the {role} is missing. Fill it in, or delete the row.")
            name = names.setdefault(plain(cell.text), cell.text)
            if name != cell.text:
                reading.remark(f"{cell.address}: {cell.text!r} is taken to be {name!r}.")
            row[role] = cell._replace(text=name)
    return list(names.values())


def _agreed(
    rows: list[Row], columns: Iterable[str], value: Callable[[str, Cell], float | str]
) -> dict[str, Any]:
    """The one value that some rows give for each column, if they give any."""
    found: dict[str, float | str] = {}
    for row in rows:
        for column in columns:
            if column in row and not row[column].blank:
                new = value(column, row[column])
                if found.setdefault(column, new) != new:
                    raise row[column].error(
                        f"an earlier row gives this species {found[column]}. Make them agree."
                    )
    return found


def fill_from_table(
    web: _Web,
    table: sheet.Source,
    encoding: str | None,
    decimal: str | None,
    named: Titles,
    defaults: Mapping[str, float | str],
    reading: Reading,
) -> bool:
    """Returns whether the table or the ``defaults`` gave any rates."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    for column in [*named, *defaults]:
        checks.index_of("column", column, list(_SPELLINGS))
    if len({type(title) for title in named.values()}) > 1 or len({*named.values()}) < len(named):
        raise ValueError(
            f"columns must be distinct, and all titles or all positions, not {named!r}."
        )
    found, separator = _rows(table, encoding, named, reading)
    columns = _known_columns(found, named, reading)
    ends = columns["consumer"], columns["resource"]
    reading.check_ignored({*found[0], *(row[title].text for row in found for title in ends)})
    others = [t for t in found[0] if t not in columns.values() and not reading.ignored(t)]
    headless = int in map(type, named.values()) and not isinstance(table, pd.DataFrame)
    found = link_rows.links(found, ends, others, headless, reading)
    if not any(all(row[title].text for title in ends) for row in found):
        raise ValueError("The table has no links. It needs a row with a consumer and its resource.")
    rows = [{column: row[title] for column, title in columns.items()} for row in found]
    for row, (column, default) in itertools.product(rows, defaults.items()):
        if column not in columns and (column not in _OF_LINK or row["resource"].text):
            row[column] = Cell(str(default), f"The keyword {column}", exact=True)
    numbers = (cell for row in rows for column, cell in row.items() if column not in _TEXT)
    mark = decimal or sheet.decimal_mark(numbers, separator)

    def value(column: str, cell: Cell) -> float | str:
        if column == "response":
            with _blaming(cell):
                return responses.canonical(cell.text)
        number = sheet.number(cell, mark, declared=decimal is not None)
        if number < 0 or (number == 0 and column in ("K", "exponent")):
            raise cell.error(
                f"{cell.text} is too small. Rates are positive, also those that are losses."
            )
        return number

    given, linear = {*columns, *defaults} - {"consumer", "resource"}, set()
    default = "II" if {"b", "handling"} & given else "linear"
    for name in _unify_names(rows, reading):
        own, eaten = (
            [row for row in rows if row[role].text == name] for role in ("consumer", "resource")
        )
        eating = [row for row in own if row["resource"].text]
        fed = any(_agreed([row], ["a"], value).get("a", 1) for row in eating)
        growth = _agreed([*eaten, *(row for row in own if row not in eating)], ("r", "K"), value)
        if not fed or growth.keys() - defaults.keys():
            web.producer(name, **growth)
        if eating:
            settings = {"response": default, **_agreed(eating, _OF_CONSUMER, value)}
            web.consumer(name, **settings | ({} if fed else {"mortality": 0}))
            if settings["response"] == "linear":
                linear.add(name)
    rows = [row for row in rows if row["consumer"].text and row["resource"].text]
    if not given:  # databases repeat a link for each life stage or study
        rows = list({(row["consumer"].text, row["resource"].text): row for row in rows}.values())
    for row in rows:
        consumer, rates = row["consumer"], _agreed([row], _OF_LINK, value)
        optional = ("preference", "b", "handling") if consumer.text in linear else ("preference",)
        for column in _OF_LINK:
            if column in row and column not in rates and column not in optional:
                raise row[column].error("the cell is empty. Give a number.")
        if "handling" in rates:
            rates["b"] = rates.get("a", 1) * rates.pop("handling")
        with _blaming(consumer):
            web.link(consumer.text, row["resource"].text, **rates)
    return bool(given - {"response"})
