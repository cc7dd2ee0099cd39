"""The program that follows one cell, and gathers evidence until the decision tree ends it."""

from __future__ import annotations

import dataclasses
import functools
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from gpujax_web.analyses.regimes import section_returns, windows
from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.evidence import Evidence
from gpujax_web.analyses.regimes.tree import Verdict, decide
from gpujax_web.compiler.program import Program, Review, choose, seldom
from gpujax_web.integrate import health, linear_coordinates
from gpujax_web.integrate.coordinates import TURN
from gpujax_web.integrate.observers import Section, across_a_jump, watch
from gpujax_web.integrate.state import Extent, IntegratorState, Start, joined
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.integrate.system import System
from gpujax_web.integrate.tangents import rescaled, transverse
from gpujax_web.shapes import Either, Flag, Leaf, Mask, Scalar, Vector

_STEPS_BETWEEN_STOPS = 12  # where many rounds end early, and their other steps idle


class Question(NamedTuple, Generic[Leaf]):
    start: Start[Leaf]
    top: Float[Leaf, " state"]  # each state's greatest size before the start
    shortcuts: Float[Leaf, ""]
    proposes: Float[Leaf, ""]  # whether rest or a closed orbit may end it
    among_present: Float[Leaf, ""]  # whether species absent at the start are left out of account


class FinalState(NamedTuple, Generic[Leaf]):
    """Where the cell ended."""

    t: Float[Leaf, ""]
    y: Float[Leaf, " state"]
    g: Float[Leaf, " state"]
    top: Float[Leaf, " state"]
    stiff: Bool[Leaf, ""]
    past: Float[Leaf, " sample"]  # as a start's


class Losses(NamedTuple, Generic[Leaf]):
    lost: Bool[Leaf, " state"]  # the species that decline for good
    waning: Bool[Leaf, " state"]
    others_steady: Bool[Leaf, ""]
    emptied: Bool[Leaf, " state"]  # stages that have been exactly empty, which is no dip
    sinking: Float[Leaf, " state"]


class Answer(NamedTuple, Generic[Leaf]):
    """On the host, its flags are 0 and 1."""

    status_code: Float[Leaf, ""]
    steps: Float[Leaf, ""]
    verdict: Float[Leaf, ""]
    end: FinalState[Leaf]
    losses: Losses[Leaf]
    seen: Extent[Leaf]  # since the transient
    window: windows.Summary[Leaf]
    found: section_returns.Finding[Leaf]


class _Cell(NamedTuple):
    question: Question
    m: IntegratorState
    health: health.Health
    extent: Extent  # of this round
    top: Vector  # each state's greatest size so far
    seen: Extent  # since the transient
    laps: section_returns.ReturnHistory
    window: windows.Window
    dips: windows.Dips
    emptied: Mask
    section: Section  # the lap's, as this round's steps see it


def asked(system: System, start: Start[np.ndarray], shortcuts: bool = True) -> Question[np.ndarray]:
    """The usual question about some cells."""
    each, top = np.ones(len(start.y)), system.by_kind(start.y, np.abs(start.y))
    return Question(start, top, shortcuts * each, proposes=each, among_present=0 * each)


def counted(system: System, question: Question[Either]) -> Either:
    """The species whose loss is an extinction."""
    left_out = system.absent(question.start.y) & (question.among_present[..., None] > 0)
    return system.densities & ~left_out


def follow(stepper: Stepper) -> Program:
    inputs = Question(stepper.inputs, shape(stepper.system.visible), shape(), shape(), shape())
    return Program(
        inputs,
        begin=functools.partial(_begin, stepper),
        step=functools.partial(
            _step, dataclasses.replace(stepper, system=stepper.system.linear_form or stepper.system)
        ),
        review=functools.partial(_review, stepper),
        steps=_STEPS_BETWEEN_STOPS if stepper.system.stops else stepper.system.round_steps,
        light=None if stepper.method.implicit else lambda cell: cell.m.tangent.idle,
    )


def _begin(stepper: Stepper, question: Question) -> _Cell:
    (start, m), system = stepper.begin(question.start), stepper.system
    question, y = question._replace(start=start, top=system.filled(question.top)), start.y
    cell = _Cell(
        question=question,
        m=m,
        health=health.begin(stepper, start, m),
        extent=Extent.at(m.y),
        top=question.top,
        seen=Extent.at(y),
        laps=section_returns.begin(system, start, m),
        window=windows.begin(start),
        dips=windows.Dips.at(y),
        emptied=jnp.zeros(system.n, bool),
        section=Section.through(m.y),
    )
    return _aimed(stepper, cell)


def _step(stepper: Stepper, c: _Cell) -> _Cell:
    m, h = stepper.step(c.m)
    section = watch(stepper.system, c.section, c.m, m, h, limit.RETURN)
    extent = joined(c.extent, stepper.system.swept(c.m.state, m.state, h))
    if stepper.system.forced:  # whose turns are counted in seasons
        extent = extent._replace(peaks=c.extent.peaks)
    return c._replace(m=m, extent=extent, section=section)


def _review(stepper: Stepper, c: _Cell) -> Review:
    c, sound = _after_the_steps(stepper.system, c)
    began, c = c.m.t, _arrived(stepper, c)
    well, status_code = health.review(stepper, c.question.start, c.m, c.health, c.extent.low)
    status_code = jnp.where(sound, status_code, health.StatusCode.TOO_DEEP)
    c = _lapped(stepper, _observed(stepper, c._replace(health=well), began), began)
    evidence = _evidence(stepper, c)
    answer, asked = (
        _answer(c, evidence, status_code, stepper.method.implicit),
        evidence.is_worth_asking,
    )
    answer = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), answer)
    answer = seldom(
        asked | (status_code != health.StatusCode.NONE),
        answer,
        jax.tree.map(jnp.zeros_like, answer),
    )
    c = c._replace(window=windows.renew(c.window))
    m = stepper.with_tangents(c.m, c.m.tangents)
    m = m._replace(control=m.control._replace(rtol=_tolerance(stepper, c, evidence)))
    done = (answer.verdict != Verdict.GO_ON) | (status_code != health.StatusCode.NONE)
    m, (past,) = stepper.system.closed(m, done, whole=False)
    answer = answer._replace(end=answer.end._replace(past=past - m.y[stepper.system.past_owners]))
    return Review(_aimed(stepper, c._replace(m=m)), answer, False, done)


def _after_the_steps(system: System, c: _Cell) -> tuple[_Cell, Flag | bool]:
    """In the system's own coordinates; and whether those of the steps could hold the round."""
    c = c._replace(
        laps=c.laps._replace(section=c.laps.section._replace(returned=c.section.returned))
    )
    if not system.linear_form:
        return c, True
    m, extent, sound = linear_coordinates.left(system, c.m, c.extent)
    return c._replace(m=m, extent=extent), sound


def _arrived(stepper: Stepper, c: _Cell) -> _Cell:
    """The cell at the end of a round. An angle that has gone round has been everywhere."""
    system, start, extent = stepper.system, c.question.start, c.extent
    halted = stepper.halt(start, c.m)
    m = stepper.resume(start, halted)
    if system.empties and not system.form.removes:
        emptied = system.absent(jnp.minimum(extent.low, halted.y)) & ~system.absent(extent.high)
        c = c._replace(emptied=c.emptied | (emptied & (c.m.t > 0)))
    if system.stops:
        extent = across_a_jump(extent, c.m, m)
    if system.stops and system.forced:  # a section through a stop is met only here
        section, seasons = c.laps.section, (m.t - c.laps.lap.start) / c.question.start.period
        on_time = jnp.abs(seasons - jnp.floor(seasons + 0.5)) < limit.SAME_SEASON
        back = on_time & (section.offset(system, m.y)[0] < limit.RETURN**2)
        returned = jnp.minimum(section.returned, jnp.where(back, m.t - c.m.t, jnp.inf))
        c = c._replace(laps=c.laps._replace(section=section._replace(returned=returned)))
    if system.angles.any():
        # An angle's echoes are turned back with it.
        turned = system.filled(system.angles & ((extent.high > TURN) | (extent.low < -TURN)))
        extent = extent._replace(
            low=jnp.where(turned, -TURN, extent.low), high=jnp.where(turned, TURN, extent.high)
        )
        y = m.y - jnp.where(turned, system.filled(m.y - system.wrapped(m.y)), 0)
        m = m._replace(state=m.state._replace(y=y, x=system.states(y)))
    return c._replace(m=m, extent=extent)


def _tangent_begins(c: _Cell) -> Scalar:
    return limit.BEFORE_THE_TANGENT * c.question.start.transient


def _until(c: _Cell, alone: Flag) -> Scalar:
    lap, due = c.laps.lap, jnp.where(alone & (c.window.batch < 0), _tangent_begins(c), c.window.due)
    return jnp.where(lap.timed, jnp.minimum(lap.due, due), due)


def _dipped(system: System, c: _Cell) -> Flag:
    low = c.seen.low < c.question.start.log_threshold
    return (low & counted(system, c.question) & ~c.emptied)[: system.visible].any()


def _needs_no_tangent(stepper: Stepper, c: _Cell) -> Flag:
    """A tangent measures timed laps, and the windows of cells in which every species persists.

    Its error also keeps steps from chattering over a steep slope, which would hide stiffness.
    """
    if stepper.method.implicit:  # whose steps would leap past the laps that find rest early
        return c.m.tangent.idle
    system, early = stepper.system, c.m.t < _tangent_begins(c)
    vanishing = ((c.m.y < c.top - limit.ALL_BUT_LOST) & counted(system, c.question)).any()
    extinct = (_dipped(system, c) | vanishing) & (c.window.batch >= 0)
    return (early | extinct) & ~c.laps.lap.timed & ~c.health.crawling & (c.question.shortcuts > 0)


def _aimed(stepper: Stepper, c: _Cell) -> _Cell:
    """The cell at the start of a round."""
    period, alone = c.question.start.period, _needs_no_tangent(stepper, c)
    m = stepper.aim(c.m, _until(c, alone), period)
    m = m._replace(tangent=m.tangent._replace(idle=alone))
    section = c.laps.section._replace(returned=jnp.full_like(m.control.h, jnp.inf))
    if stepper.system.forced:
        age = m.t - c.laps.lap.start
        season = period * (jnp.floor(age / period) + 1) - age
        section = section._replace(season=season.astype(m.y.dtype), period=period.astype(m.y.dtype))
    if stepper.system.linear_form:
        m, section = (
            linear_coordinates.entered(stepper.system, m),
            linear_coordinates.section_for(stepper.system, section),
        )
    return c._replace(m=m, extent=Extent.at(m.y), section=section)


def _observed(stepper: Stepper, c: _Cell, began: Scalar) -> _Cell:
    """The cell with the round since ``began`` added to all its records."""
    system, m, lap = stepper.system, c.m, c.laps.lap
    top = jnp.maximum(c.top, c.extent.high)
    top = system.by_kind(top, jnp.maximum(top, -c.extent.low))
    flow = jnp.zeros_like(m.g) if system.forced else m.g
    among = section_returns.followed(system, lap, m.y)
    tangent, growth, lead = transverse(m.tangents[0], flow, among)
    lap = lap._replace(
        extent=joined(lap.extent, c.extent),
        growth=lap.growth + growth,
        influence=jnp.maximum(lap.influence, section_returns.influence(stepper, lap.fading, m)),
    )
    return c._replace(
        m=system.turned(m, tangent[None], rescaled(growth, lead, among, ~m.tangent.idle)),
        top=top,
        seen=choose(c.window.batch < 0, Extent.at(m.y), joined(c.seen, c.extent)),
        laps=c.laps._replace(lap=lap),
        window=windows.review(c.window, m.t, m.t - began, c.extent, growth, m.tangent.idle),
        dips=c.dips.review(m.y, c.extent, top),
    )


def _lapped(stepper: Stepper, c: _Cell, began: Scalar) -> _Cell:
    start = c.question.start
    strict = jnp.minimum(limit.STILL_IN_RTOL * start.rtol, limit.STILL)
    m, following = section_returns.review(
        stepper.system, start, c.m, c.laps,
        returned=began - c.laps.lap.start + c.laps.section.returned,
        top=c.top,
        stillness=jnp.where(c.question.shortcuts > 0, limit.STILL, strict),
    )  # fmt: skip
    return c._replace(m=m, laps=following)


def _evidence(stepper: Stepper, c: _Cell) -> Evidence:
    return Evidence(
        system=stepper.system,
        found=c.laps.found,
        window=c.window,
        dips=c.dips,
        top=c.top,
        dipped=_dipped(stepper.system, c),
        counted=counted(stepper.system, c.question),
        log_threshold=c.question.start.log_threshold,
        shortcuts=c.question.shortcuts > 0,
        proposes=(c.question.proposes > 0) & (c.m.t > c.m.past.span if c.m.past else True),
        bias=c.health.steps * c.m.control.rtol,
    )


def _answer(c: _Cell, evidence: Evidence, status_code: Scalar, stiff: bool) -> Answer:
    verdict, window = decide(evidence), c.window
    settled = (verdict == Verdict.EQUILIBRIUM) | (verdict == Verdict.ORBIT)
    never_there = evidence.system.absent(window.high[3])
    declined = jnp.where(verdict == Verdict.DECLINE, evidence.declining, never_there)
    lost = jnp.where(settled, c.laps.found.gone, declined)
    answer = Answer(
        status_code=status_code,
        steps=c.health.steps,
        verdict=verdict,
        end=FinalState(c.m.t, c.m.y, c.m.g, c.top, jnp.asarray(stiff), jnp.zeros(0)),
        losses=Losses(
            lost, evidence.waning, evidence.others_are_steady, c.emptied, evidence.sinking
        ),
        seen=c.seen,
        window=windows.summary(window),
        found=c.laps.found,
    )
    return jax.tree.map(lambda leaf: leaf[: evidence.system.visible] if leaf.ndim else leaf, answer)


def _tolerance(stepper: Stepper, c: _Cell, evidence: Evidence) -> Scalar:
    closing = c.laps.lap.timed | (c.laps.found.closures > 0)
    careful = closing | (c.window.number > limit.CAREFUL_AFTER)
    # Once a cell has dipped it is extinct, and is followed only to see who recovers.
    hurried = evidence.dipped & (c.window.batch >= 0) & evidence.shortcuts
    factor = jnp.where(careful, limit.CAREFUL, jnp.where(hurried, limit.HURRIED, 1))
    return stepper.tolerance(factor * c.question.start.rtol)
