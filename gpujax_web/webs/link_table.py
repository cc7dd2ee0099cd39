"""Builds a food web from a table with a row for each link."""

from __future__ import annotations

import contextlib
import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from gpujax_web.results.trouble import warn
from gpujax_web.webs import responses, sheet
from gpujax_web.webs.sheet import Cell, Row

_SPELLINGS = {
    "consumer": "consumer predator",
    "resource": "resource prey",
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
_COLUMNS = {word: column for column, words in _SPELLINGS.items() for word in words.split()}
_TEXT = ("consumer", "resource", "response")
_OF_CONSUMER = ("mortality", "response", "exponent", "switching", "self_limitation")
_OF_LINK = ("a", "b", "handling", "efficiency", "preference")


def _word(title: str) -> str:
    return re.sub(r"\(.*\)|[\W_]", "", title.casefold())


def _is_header(titles: list[str]) -> bool:
    return {"consumer", "resource"} <= {_COLUMNS.get(_word(title)) for title in titles}


def _known_columns(titles: Iterable[str]) -> dict[str, str]:
    """Each known column's title in this table."""
    columns: dict[str, str] = {}
    ignored = []
    for title in titles:
        if column := _COLUMNS.get(_word(title)):
            if columns.setdefault(column, title) != title:
                raise ValueError(
                    f"The columns {columns[column]!r} and {title!r} mean the same. Keep one."
                )
        elif near := difflib.get_close_matches(_word(title), _COLUMNS, 1, 0.8):
            raise ValueError(f"Unknown column {title!r}. Did you mean {_COLUMNS[near[0]]!r}?")
        else:
            ignored.append(title)
    if "b" in columns and "handling" in columns:
        raise ValueError("The table has both b and a handling time. Keep one: b = a * handling.")
    if ignored:
        warn(f"These columns were not used: {', '.join(ignored)}. Known: {', '.join(_SPELLINGS)}.")
    return columns


@contextlib.contextmanager
def _blaming(cell: Cell) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise cell.error(str(error)) from None


def _unify_names(rows: list[Row]) -> list[str]:
    """Give each species its first spelling in every row, and list them."""
    names: dict[str, str] = {}
    for row in rows:
        for role in ("resource", "consumer"):
            cell = row[role]
            if not cell.text:
                raise cell.error(f"the {role} is missing. Fill it in, or delete the row.")
            name = names.setdefault(cell.text.casefold(), cell.text)
            if name != cell.text:
                warn(f"{cell.address}: {cell.text!r} is taken to be {name!r}.")
            row[role] = cell._replace(text=name)
    return list(names.values())


def _agreed(
    rows: list[Row], columns: Iterable[str], value: Callable[[str, Cell], Any]
) -> dict[str, Any]:
    """The one value that some rows give for each column, if they give any."""
    found: dict[str, Any] = {}
    for row in rows:
        for column in columns:
            if column in row and not row[column].blank:
                new = value(column, row[column])
                if found.setdefault(column, new) != new:
                    raise row[column].error(
                        f"an earlier row gives this species {found[column]}. Make them agree."
                    )
    return found


def fill_from_table(web: Any, table: Any, encoding: str | None, decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    found, separator = sheet.read(table, _is_header, encoding)
    if not found:
        raise ValueError(
            "The table needs a header with the columns 'consumer' and 'resource', then a row for each link."
        )
    columns = _known_columns(found[0])
    rows = [{column: row[title] for column, title in columns.items()} for row in found]
    numbers = (cell for row in rows for column, cell in row.items() if column not in _TEXT)
    mark = decimal or sheet.decimal_mark(numbers, separator)

    def value(column: str, cell: Cell) -> Any:
        if column == "response":
            with _blaming(cell):
                return responses.canonical(cell.text)
        number = sheet.number(cell, mark, declared=decimal is not None)
        if number < 0 or (number == 0 and column in ("K", "exponent")):
            raise cell.error(
                f"{cell.text} is too small. Rates are positive, also those that are losses."
            )
        return number

    default, linear = "II" if {"b", "handling"} & set(columns) else "linear", set()
    for name in _unify_names(rows):
        eating, eaten = (
            [row for row in rows if row[role].text == name] for role in ("consumer", "resource")
        )
        growth = _agreed(eaten, ("r", "K"), value)
        if growth or not eating:
            web.producer(name, **growth)
        if eating:
            settings = {"response": default, **_agreed(eating, _OF_CONSUMER, value)}
            web.consumer(name, **settings)
            if settings["response"] == "linear":
                linear.add(name)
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
