"""The package keeps its real types, and its kinds behind their interface."""

import re
from pathlib import Path

import gpujax_web as gw

PACKAGE = Path(gw.__file__).parent
SOURCES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


def count(pattern):
    return sum(len(re.findall(pattern, text, re.M)) for text in SOURCES.values())


def test_mypy_is_left_able_to_fail():
    assert count(r"\bAny\b") <= 150
    assert count(r"\bAny as\b|^\w+(: TypeAlias)? = (Any|object)$|# mypy:") == 0
    assert count(r"type: ignore") <= 3


def test_few_files_ask_which_kind_a_model_is():
    """By its flags or its class, or by a trait that only one kind has."""
    asks = r"\.(discrete|pulse|delays|jump)\b|Ability\.(SOLVER|SECTION)|systems\.(flow|map|delay|pulse)"
    outside = {
        path: text for path, text in SOURCES.items() if path.parts[0] not in ("systems", "model")
    }
    asking = [str(path) for path, text in outside.items() if re.search(asks, text)]
    assert len(asking) <= 10, asking
