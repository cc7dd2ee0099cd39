"""Recognises the text in a web's file that names no species, and reports what a reader left out."""

from __future__ import annotations

import collections
import re
import unicodedata
from collections.abc import Collection, Iterable

from gpujax_web.model import checks
from gpujax_web.results.reporting import warn

# The bookkeeping of Ecopath, of network analysis and of spreadsheets, without spaces or units.
_BOOKKEEPING = re.compile(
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
_MOST_LISTED = 12  # of one kind, before the rest are counted


def normalised_title(title: str) -> str:
    """Return a title without case, spaces, punctuation, or a unit in brackets after it."""
    return re.sub(r"(?<=.)(\(.*\)|\[.*\])|[\W_]", "", title.casefold())


def normalised_name(name: str) -> str:
    """Return a name without the differences that typing or pasting makes.

    Those are case, character width, the kind of apostrophe, markup, and a final full stop.
    """
    name = unicodedata.normalize("NFKC", name).casefold().replace("\u2019", "'")
    return re.sub(r"\x1b\[[\d;]*m|</?[a-z]{1,6}>|&nbsp;|\*\*|\.$", "", name)


def is_bookkeeping(name: str) -> bool:
    """Return whether a name is an accounting term, such as ``Import`` or ``Total``, and no species.

    R's spellings count too: it turns ``(1 - Sum)`` into ``X.1...Sum.``.
    """
    return bool(_BOOKKEEPING.fullmatch(normalised_title(re.sub(r"^X(?=[.\d])", "", name))))


def is_comment(text: str) -> bool:
    """Return whether the text begins with a comment sign. A spreadsheet's ``#N/A`` is no comment."""
    return text.startswith(("#", "%", "//", "```")) and not text.startswith("#N/A")


def is_note(text: str, alone: bool) -> bool:
    """Return whether a row that begins with ``text`` is a footnote.

    If the text is ``alone`` in its row, any prose counts as one.
    """
    return bool(_NOTE.match(text) or (alone and _PROSE.search(text)))


def listed(names: Iterable[str]) -> str:
    """Return the distinct names, quoted, for a message. A long list is cut short."""
    quoted = [*map(repr, dict.fromkeys(names))]
    more = f" and {len(quoted) - _MOST_LISTED} more" if len(quoted) > _MOST_LISTED else ""
    return ", ".join(quoted[:_MOST_LISTED]) + more


class Reading:
    """Collects what a reader left out of a file or had to guess, for a single warning.

    ``ignore`` holds the names that the user asked to leave out.
    """

    def __init__(self, ignore: str | Collection[str] | None = None) -> None:
        self.ignore = [ignore] if isinstance(ignore, str) else [*map(str, ignore or ())]
        self._left_out = collections.defaultdict[str, list[str]](list)
        self._remarks: list[str] = []

    def ignored(self, name: str) -> bool:
        return any(name.casefold() == " ".join(given.split()).casefold() for given in self.ignore)

    def check_ignored(self, names: Collection[str]) -> None:
        """Raise an error if a name in ``ignore`` is not among the file's ``names``."""
        for given in self.ignore:
            if not any(map(Reading(given).ignored, names)):
                raise ValueError(checks.unknown("name in ignore", given, list(names)))

    def leave_out(self, why: str, *names: str) -> None:
        """Record that ``names`` were left out. ``why`` is a phrase such as "as a comment"."""
        self._left_out[why] += names

    def remark(self, sentence: str) -> None:
        """Record a guess or a doubt, as a whole sentence."""
        self._remarks.append(sentence)

    def report(self) -> None:
        """Issue one warning with everything that was recorded, if anything was."""
        parts = [
            f"Left out, {why}: {listed(names)}." for why, names in self._left_out.items() if names
        ]
        parts += dict.fromkeys(self._remarks)
        if parts:
            warn("\n".join(parts))
