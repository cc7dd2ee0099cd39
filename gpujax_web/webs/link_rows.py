"""Which rows of a table are links between species, and which are notes, bookkeeping or absences."""

from __future__ import annotations

import collections
import re

from gpujax_web.webs import sheet
from gpujax_web.webs.reading import Reading, is_account, is_comment, is_note, listed, word
from gpujax_web.webs.sheet import Row

NOBODY = {"NA", "NaN", "nan", "NULL", "N/A", "#N/A", "\\N", "<NA>"}  # in the place of a species
_WEB = re.compile(r"(food)?(web|net|network)(name|id|code|no|number)?")
# Columns in which 0 says that there is no link.
_PRESENCE = re.compile(
    r"(is|has)?(trophic|feeding)?(interactions?|interacts?|links?|linked|edge)(strength|weight|value|present)?"
    r"|presen(ce|t)|eat(s|en)|observed|adjacency|weight|value|freq(uency)?|count|n|flow|flux|strength"
    r"|(diet)?(proportion|share|fraction|percent(age)?)|diet"
)
_ABSENT = re.compile(r"0*[.,]?0+%?|false|no|f|n|absent|falsch", re.IGNORECASE)
_KIND = re.compile(r"(interaction|link)?(type|typename)?")
_NOT_TROPHIC = re.compile(r"competit|facilit|mutual|pollinat|commensal|amensal|non.?trophic", re.I)
_TITLE = re.compile(
    r"(consumer|resource|predator|prey|eater|eaten|food|from|to|source|target|who|whom|tail|head|con|res"
    r"|pred|upper|lower|node|[vx]|var|col|column|species)s?(taxonomy|taxon|name|species|id|[12])?"
)


def _check_one_web(rows: list[Row], title: str) -> None:
    if len(webs := [*dict.fromkeys(row[title].text for row in rows if row[title].text)]) > 1:
        raise ValueError(
            f"The column {title!r} names {len(webs)} webs: {listed(webs)}. Take one with pandas, as in "
            f"from_table(table[table[{title!r}] == {webs[0]!r}]); or, to merge them, pass ignore=[{title!r}]."
        )


def _maybe_a_header(row: Row, ends: tuple[str, str], rows: list[Row], reading: Reading) -> bool:
    """Whether a first row, whose names occur nowhere else, is one for certain."""
    names = [row[title].text for title in ends]
    words_over_numbers = any(
        cell.text and not sheet.is_number(cell.text) and title not in ends
        and len(rows) > 1 and all(sheet.is_number(other[title].text) for other in rows[1:])
        for title, cell in row.items()
    )  # fmt: skip
    if all(_TITLE.fullmatch(word(name)) for name in names) or words_over_numbers:
        reading.leave_out("as a header", ", ".join(names))
        return True
    reading.remark(
        f"The first row, {listed(names)}, is read as a link, but may be a header. If so, give those titles "
        "in columns=."
    )
    return False


def links(
    rows: list[Row], ends: tuple[str, str], others: list[str], headless: bool, reading: Reading
) -> list[Row]:
    """``ends`` are the titles of consumer and resource, and ``others`` those of columns with no rates."""
    seen = collections.Counter(row[title].text for row in rows for title in ends)
    kept: list[Row] = []
    for row in rows:
        names, texts = [row[title].text for title in ends], [c.text for c in row.values() if c.text]
        new = all(seen[name] == 1 for name in names if name)
        if not texts:
            continue
        if is_comment(next(iter(row.values())).text):
            reading.leave_out("as a comment", *[", ".join(names)] * (not new and all(names)))
        elif new and is_note(texts[0], alone=len(texts) == 1):
            reading.leave_out("as a note", *[", ".join(texts)] * bool(kept))
        elif not (
            headless
            and not kept
            and new
            and len(rows) > 1
            and _maybe_a_header(row, ends, rows, reading)
        ):
            kept.append(row)
            if new and len(texts) == 1 and any(names):
                reading.remark(
                    f"{texts[0]!r} has no link, and is kept as a species. If it is none, name it in ignore=."
                )
    for title in filter(_WEB.fullmatch, map(word, others)):
        _check_one_web(kept, next(other for other in others if word(other) == title))
    return [part for row in kept for part in _between_species(row, ends, others, reading)]


def _between_species(
    row: Row, ends: tuple[str, str], others: list[str], reading: Reading
) -> list[Row]:
    """The row; or, if it is no link, one for each of its species alone."""
    names = [row[title].text for title in ends]
    accounts = [name for name in names if is_account(name) and not reading.ignored(name)]
    reading.leave_out("as bookkeeping (rename any real species)", *accounts)
    species = [
        title
        for title, name in zip(ends, names, strict=True)
        if name not in accounts and not reading.ignored(name)
    ]
    reasons = [
        f"for {row[title].text} in the column {title!r}"
        for title in others
        if (_PRESENCE.fullmatch(word(title)) and _ABSENT.fullmatch(row[title].text))
        or (_KIND.fullmatch(word(title)) and _NOT_TROPHIC.search(row[title].text))
    ]
    if len(species) == 2 and not reasons:
        return [row]
    if len(species) == 2:
        reading.leave_out(reasons[0], " eats ".join(names))
    blank = {title: cell._replace(text="") for title, cell in row.items()}
    return [blank | {ends[0]: row[title]} for title in species if row[title].text]
