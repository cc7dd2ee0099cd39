"""Runs the food chain on each kernel that this machine has, and prints a report in Markdown."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

from gpujax_web.backends import gpus
from gpujax_web.check import machine, timings
from gpujax_web.check.trials import Result, Trial, trials

_NAMES = {"simd": "CPU kernel", "fused": "GPU kernel", "xla": "Vmapped program"}
# float32 adds work on the host and does doubtful cells again, so its steps must be this much faster.
_WORTH_FLOAT32 = 3


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    _row(*columns)
    _row(*["---"] * len(columns))


def _name(trial: Trial) -> str:
    return f"{_NAMES[trial.kernel]}, {trial.dtype}"


def _accuracy_table(every: list[Trial], problems: list[str]) -> dict[str, Result]:
    """Print each trial's row as it ends. Return the results of those whose own kernel did work."""
    scores = "Regime / persisting / kind / exponent error"
    _header("The chain, 50 x 50:", "Kernel", "Ran on", "Did the work", "First call, s", scores)
    results = {}
    for trial in every:
        try:
            result = trial.sweep()
            if trial is every[0]:  # XLA takes longest, so it compiles during the other trials
                every[-1].begin_compiling(result.integration)
        except Exception as error:  # the other kernels' rows are still worth having
            _row(_name(trial), f"failed: {error!r}", "", "", "")
            problems.append(f"{_name(trial)}: it failed.")
            continue
        _row(_name(trial), result.device, result.kernels, f"{result.first:.1f}", result.score)
        if not result.score.passes:
            problems.append(f"{_name(trial)}: its labels miss the accuracy bar.")
        if trial.kernel in result.kernels.split("+"):
            results[_name(trial)] = result
        else:
            problems.append(f"{_name(trial)}: it did none of the work.")
    return results


def _speed_table(
    every: list[Trial], results: Mapping[str, Result], problems: list[str]
) -> dict[str, float]:
    """Print each kernel's times, now that nothing is compiling. Return the seconds of its step."""
    columns = (
        "Kernel",
        "Ran on",
        "ns a step, when full",
        "Times the CPU's speed",
        "50 x 50 again, s",
    )
    _header("Times, with the CPU working alongside in the last column:", *columns)
    steps = dict[str, float]()
    for trial in every:
        if (name := _name(trial)) not in results:
            continue
        try:
            step, again = trial.step_seconds(results[name].integration), trial.sweep()
        except Exception as error:
            _row(name, f"failed: {error!r}", "", "", "")
            problems.append(f"{name}: it failed when it was timed.")
            continue
        steps[name] = step
        cpu = steps.get(_name(every[0]))
        ratio = f"{cpu / step:.2f}" if cpu else ""
        _row(name, again.device, f"{1e9 * step:.3g}", ratio, f"{again.first:.2f}")
    return steps


def precision_advice(name: str, rated: int, measured: float) -> str:
    """Advise on ``dtype``, from how much faster float32 is by a GPU's rating and in our steps."""
    facts = (
        f"The {name} is rated at {rated} times the speed in float32, and there the chain's steps "
        f"were {measured:.1f} times as fast."
    )
    if measured < _WORTH_FLOAT32:
        return f"{facts} Keep the default, float64: float32 does doubtful cells twice."
    return (
        f'{facts} So try dtype="float32" where a sweep takes over ten seconds. Smaller ones gain '
        "nothing, since float32 does doubtful cells twice."
    )


def _sweep_table(patience: float) -> None:
    columns = "CPU alone, s", "With the GPU, s", "Same label", "Compiling, s", "Ran on"
    _header("Whole sweeps:", "Sweep", "Type", *columns)
    for name, job in timings.JOBS.items():
        for dtype in job.dtypes:
            found = timings.compared(job, dtype, patience)
            same, compiling = f"{found.same:.2%}", f"{found.compiling:.0f}"
            _row(name, dtype, found.cpu, found.gpu, same, compiling, found.gpu.device)


def _idle_gpu(results: Mapping[str, Result]) -> list[str]:
    """Return the problem, if there is a GPU and no trial ran on it."""
    nvidia = gpus.nvidia_gpus()
    present = nvidia.seen or gpus.jax_gpus() or gpus.nvidia_hardware()
    if not present or any(result.device.startswith("gpu") for result in results.values()):
        return []
    cause = "JAX_PLATFORMS=cpu turns it off: unset that." if gpus.turned_off() else nvidia.notice
    return [f"This machine has a GPU, but nothing ran on it. {cause}".strip()]


def check(patience: float | None = None) -> list[str]:
    """Print the report, and return what is wrong.

    With ``patience`` and a GPU, also time large sweeps, scaling those that would take more seconds.
    """
    for line in machine.description():
        print(line, flush=True)
    every, problems = trials(), list[str]()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* cells failed or are undecided")
        results = _accuracy_table(every, problems)
        steps = _speed_table(every, results, problems)
        double, single = (steps.get(f"{_NAMES['fused']}, float{bits}") for bits in (64, 32))
        if double and single:
            device = gpus.search().usable[0]
            print(f"\n{precision_advice(device.gpu.name, device.float32_speedup, double / single)}")
        if double and patience is not None:
            _sweep_table(patience)
    problems += _idle_gpu(results)
    print("", *(problems or ["Every kernel passed."]), sep="\n", flush=True)
    return problems
