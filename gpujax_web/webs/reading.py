"""What in a web's file is no species, and the one warning that names all that a reader left out."""

from __future__ import annotations

import collections
import re
import unicodedata
from collections.abc import Collection, Iterable

from gpujax_web.model import checks
from gpujax_web.results.reporting import warn

# The bookkeeping of Ecopath, of network analysis and of spreadsheets, without spaces or units.
_ACCOUNTS = re.compile(
    r"(diet|prey|food)?(im|ex)ports?(indiet|eddiet|edfood)?|(in|out)(put|flow)s?|outside(thesystem)?"
    r"|(grand|row|col|column|diet|sub)?(totals?|sums?)|(totals?|sum)(of)?(diets?|prey|predators|links)"
    r"|1sum|all|resp|respirations?|biomass(es)?|isalive|living|trophiclevel|tl|body(mass|size)|abundance"
    r"|standingstock|storage|production|consumption|flowtodetritus|unassimilated|pb|qb|ee"
    r"|(no|number)(of)?(prey|predators|links|stomachs|samples)|n|samplesize|\w+index"
    r"|generality|vulnerability|notes?|comments?|remarks?"
    r"|references?|sources?"
)
_NOTE = re.compile(
    r"(data |\w+ )?(sources?|notes?|references?|refs?|citation|legend|key|units?|credits?|doi|https?)\s*:"
    r"|[*†‡©]|\(c\)",
    re.IGNORECASE,
)
_PROSE = re.compile(
    r"[:=]|\b(1[89]|20)\d\d\b|^\(.*\)$|\b(by|from|in|are|is|see|were)\b|(\S+ ){4}", re.I
)
_NAMED = 12  # of one kind, before the rest are counted


def word(title: str) -> str:
    """Without case, spaces, punctuation, or a unit in brackets after it."""
    return re.sub(r"(?<=.)(\(.*\)|\[.*\])|[\W_]", "", title.casefold())


def plain(name: str) -> str:
    """Without what only typing or pasting changes: case, width, kinds of quote, markup, a full stop."""
    name = unicodedata.normalize("NFKC", name).casefold().replace("\u2019", "'")
    return re.sub(r"\x1b\[[\d;]*m|</?[a-z]{1,6}>|&nbsp;|\*\*|\.$", "", name)


def is_account(name: str) -> bool:
    """Also as R spells it: ``(1 - Sum)`` becomes ``X.1...Sum.``."""
    return bool(_ACCOUNTS.fullmatch(word(re.sub(r"^X(?=[.\d])", "", name))))


def is_comment(text: str) -> bool:
    return text.startswith(("#", "%", "//", "```")) and not text.startswith("#N/A")


def is_note(text: str, alone: bool) -> bool:
    """Whether a row that begins so is a footnote. If it is ``alone`` there, any prose is."""
    return bool(_NOTE.match(text) or (alone and _PROSE.search(text)))


def listed(names: Iterable[str]) -> str:
    names = [*map(repr, dict.fromkeys(names))]
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


class Reading:
    """Gathers what was left out or guessed. ``ignore`` holds the names that the user leaves out."""

    def __init__(self, ignore: str | Collection[str] | None = None) -> None:
        self.ignore = [ignore] if isinstance(ignore, str) else [*map(str, ignore or ())]
        self._left_out = collections.defaultdict[str, list[str]](list)
        self._remarks: list[str] = []

    def ignored(self, name: str) -> bool:
        return any(name.casefold() == " ".join(given.split()).casefold() for given in self.ignore)

    def check_ignored(self, names: Collection[str]) -> None:
        for given in self.ignore:
            if not any(map(Reading(given).ignored, names)):
                raise ValueError(checks.unknown("name in ignore", given, list(names)))

    def leave_out(self, why: str, *names: str) -> None:
        self._left_out[why] += names

    def remark(self, sentence: str) -> None:
        self._remarks.append(sentence)

    def report(self) -> None:
        parts = [
            f"Left out, {why}: {listed(names)}." for why, names in self._left_out.items() if names
        ]
        if parts := [*parts, *dict.fromkeys(self._remarks)]:
            warn("\n".join(parts))
