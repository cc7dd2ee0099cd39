"""The program that follows one cell until the decision tree ends it."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp

from gpujax_web.analysis.tree import Verdict, decide
from gpujax_web.compiler.program import Program, Review, choose
from gpujax_web.engine import health, laps, windows
from gpujax_web.engine.observers import Extent, Section, extend, watch
from gpujax_web.engine.stepping import Motion, Start, Stepper, arrive, shape, start_shapes
from gpujax_web.engine.tangents import transverse

STEPS_PER_ROUND = 32
STILLNESS = 1e-3  # with shortcuts, less relative motion than this is handed to Newton's method


class Question(NamedTuple):
    start: Start
    log_threshold: Any
    shortcuts: Any


class Answer(NamedTuple):
    trouble: Any
    steps: Any
    verdict: Any
    lost: Any
    t: Any
    y: Any
    top: Any
    seen: Extent  # since the transient
    window_end: Any
    window_length: Any
    growth: Any  # of the tangent over the window, in e-folds
    growth_error: Any
    shrinkage: Any  # of the orbit from the window's first quarter to its last, in e-folds
    found: laps.Finding


class _Cell(NamedTuple):
    question: Question
    m: Motion
    health: health.Health
    # Updated at every step:
    extent: Extent
    section: Section
    # Updated after every round:
    top: Any
    seen: Extent
    lap: laps.Lap
    found: laps.Finding
    window: windows.Window
    dives: windows.Dives


def follow(stepper: Stepper) -> Program:
    system = stepper.system

    def until(c: _Cell) -> Any:
        return jnp.where(c.lap.timed, jnp.minimum(c.lap.due, c.window.due), c.window.due)

    def aimed(c: _Cell) -> _Cell:
        period = c.question.start.period
        m = stepper.aim(c.m, until(c), period)
        section = c.section._replace(returned=jnp.full_like(m.h, jnp.inf))
        if system.forced:
            age = m.t - c.lap.start
            season = period * (jnp.floor(age / period) + 1) - age
            section = section._replace(
                season=season.astype(m.h.dtype), period=period.astype(m.h.dtype)
            )
        return c._replace(m=m, extent=Extent.at(m.y), section=section)

    def begin(question: Question) -> _Cell:
        start = question.start
        m, y = stepper.begin(start), start.y
        lap, section, found = laps.begin(system, start, m)
        cell = _Cell(
            question, m, health.begin(stepper, start, m), Extent.at(m.y), section,
            top=y if system.positive else jnp.abs(y),
            seen=Extent.at(y),
            lap=lap,
            found=found,
            window=windows.begin(start),
            dives=windows.Dives(y, *[jnp.zeros_like(y)] * 3),
        )  # fmt: skip
        return aimed(cell)

    def step(c: _Cell) -> _Cell:
        m, h = stepper.step(c.m)
        extent = extend(system, c.extent, c.m, m, h)
        return c._replace(m=m, extent=extent, section=watch(system, c.section, c.m, m, h))

    def review(c: _Cell) -> Review:
        start, log_threshold, shortcuts = c.question
        m = arrive(c.m, until(c))
        well, trouble = health.review(stepper, start, m, c.health)
        top = jnp.maximum(c.top, c.extent.high)
        top = top if system.positive else jnp.maximum(top, -c.extent.low)
        seen = choose(c.window.batch < 0, Extent.at(m.y), c.seen.join(c.extent))
        flow = jnp.zeros_like(m.g) if system.forced else m.g
        tangent, growth = transverse(m.tangents[0], flow, laps.followed(system, c.lap, m.y))
        window = windows.review(c.window, m.t, m.t - c.m.t, c.extent, growth)
        dives = c.dives.review(m.y, c.extent, top)
        lap = c.lap._replace(
            extent=c.lap.extent.join(c.extent),
            growth=c.lap.growth + growth,
            sway=jnp.maximum(c.lap.sway, laps.sway(stepper, c.lap, m)),
        )
        m, lap, section, found = laps.review(
            system, start, m._replace(tangents=tangent[None]), lap, c.section, c.found,
            returned=c.m.t - lap.start + c.section.returned,
            top=top,
            stillness=jnp.where(shortcuts > 0, STILLNESS, jnp.minimum(30 * start.rtol, STILLNESS)),
        )  # fmt: skip
        dipped = (seen.low < log_threshold).any() & system.positive
        bias = well.steps * m.rtol
        verdict, lost = decide(
            system, found, window, dives, top, dipped, log_threshold, shortcuts > 0, bias
        )

        widths = (window.high - window.low).max(axis=1)
        answer = Answer(
            trouble, well.steps, verdict, lost, m.t, m.y, top, seen, window.start + window.length,
            window.length, *windows.trend(window.levels), jnp.log(widths[0] / widths[3]), found,
        )  # fmt: skip
        window = windows.renew(window)
        # Measuring a closed orbit, or a drift that two windows could not judge, takes more care.
        careful = lap.timed | (found.closures > 0) | (window.number > 2)
        # Once a cell has dipped it is extinct, and is followed only to see who recovers.
        hurried = dipped & (window.batch >= 0) & (shortcuts > 0)
        rtol = stepper.tolerance(jnp.where(careful, 0.1, jnp.where(hurried, 10, 1)) * start.rtol)
        m = stepper.with_tangents(m, m.tangents)._replace(rtol=rtol)
        c = _Cell(
            c.question,
            m,
            well,
            c.extent,
            section,
            top,
            seen,
            lap,
            found,
            window,
            dives,
        )
        return Review(
            aimed(c), answer, False, (verdict != Verdict.GO_ON) | (trouble != health.Trouble.NONE)
        )

    return Program(
        Question(start_shapes(system), shape(), shape()), begin, step, review, STEPS_PER_ROUND
    )
