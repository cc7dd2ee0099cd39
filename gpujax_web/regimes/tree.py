"""The decision tree: questions in the order of ``docs/method.md``. The first "yes" ends a cell.

It is consulted after every round of steps. ``evidence.py`` answers each question, with the numbers
in ``thresholds.py``. ``labels.py`` then checks equilibria by their eigenvalues.
"""

from __future__ import annotations

import enum

from gpujax_web.compiler.program import first
from gpujax_web.regimes.evidence import Evidence
from gpujax_web.shapes import Scalar


class Verdict(enum.IntEnum):
    GO_ON = 0
    REST = 1  # the species that are left no longer move
    ORBIT = 2  # they are on an attracting closed orbit
    DECLINE = 3  # some species decline for good, while the others go on fluctuating
    DIP = 4  # a species fell below the threshold, and none is declining
    UNSTABLE = 5  # on a closed orbit that repels: only an exact symmetry keeps it there
    CHAOS = 6
    CYCLE = 7  # neutral, or too weakly attracting for ORBIT
    TORUS = 8
    HETEROCLINIC = 9
    UNSURE = 10
    UNMEASURED = 11  # every species seems to persist, but a shortcut has dropped the tangent


def decide(it: Evidence) -> Scalar:
    persists = it.window_ended & it.ranges_are_steady & ~it.declining.any()
    questions = {
        # At any time:
        Verdict.REST: it.may_end & it.has_come_to_rest,
        Verdict.ORBIT: it.may_end & it.closes_and_attracts & it.floquet_exponent_is_measured,
        # When a window ends:
        Verdict.DECLINE: it.window_ended & it.declining.any() & it.decline_cannot_turn,
        Verdict.DIP: it.dipped & (persists | it.out_of_time),
        Verdict.UNMEASURED: persists & it.tangent_was_dropped,
        Verdict.UNSTABLE: persists & it.tangent_grows & it.keeps_closing_exactly,
        Verdict.CHAOS: persists & it.tangent_grows & it.chaos_is_measured & it.has_room_for_chaos,
        Verdict.CYCLE: persists & it.ranges_repeat & (it.closes_neutrally | it.attracts_weakly),
        Verdict.TORUS: persists & it.fills_a_torus & ~it.nearly_closes & it.has_room_for_chaos,
        # When the last window ends:
        Verdict.HETEROCLINIC: it.out_of_time & it.dips_deepen_without_end,
        Verdict.UNSURE: it.out_of_time,
    }
    return first(questions)
