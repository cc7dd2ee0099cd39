"""`gpujax-web check`, in a process of its own as a user runs it."""

import os
import subprocess
import sys

import pytest

from gpujax_web.backends import gpus
from gpujax_web.check import report, trials
from gpujax_web.cli import main
from tests import stand_in


def rows(text, marker):
    return [line.strip("| ").split(" | ") for line in text.splitlines() if marker in line]


@pytest.fixture
def cpu_only(monkeypatch):
    """Leaves out the vmapped program, which takes longest."""
    cpu = trials.trials()[:1]
    monkeypatch.setattr(report, "trials", lambda: cpu)
    monkeypatch.setattr(trials.Trial, "begin_compiling", lambda *_: None)
    monkeypatch.setattr(gpus, "nvidia_hardware", lambda: False)
    return cpu


def test_it_fails_if_a_gpu_is_present_and_nothing_ran_on_it(cpu_only, monkeypatch, capsys):
    assert main(["check"]) == 0
    monkeypatch.setattr(gpus, "nvidia_hardware", lambda: True)
    assert main(["check"]) == 2
    assert "nothing ran on it. JAX_PLATFORMS=cpu" in capsys.readouterr().out


def test_a_failed_row_hides_no_other(cpu_only, capsys):
    cpu_only.insert(0, cpu_only[0]._replace(dtype="float16"))
    assert main(["check"]) == 2
    out = capsys.readouterr().out
    assert "float16 | failed" in out and len(rows(out, "| CPU kernel, float64")) == 2


def test_the_advice_follows_the_gpus_own_rates():
    assert 'try dtype="float32"' in report.precision_advice("Tesla T4", 32, 9.0)
    assert "Keep the default" in report.precision_advice("A100", 2, 1.7)


@pytest.mark.slow
@pytest.mark.parametrize("machine", [None, "T4", "4 A100s"])
def test_the_report(machine):
    if machine and (sys.platform != "linux" or not stand_in.install()):
        pytest.skip("the stand-in needs Linux, and no real driver")
    if not machine and gpus.nvidia_hardware():
        pytest.skip("this machine has a GPU")
    command = [sys.executable, "-m", "gpujax_web", "check", *["--seconds", "0"] * (machine == "T4")]
    environment = stand_in.environment(machine) if machine else os.environ
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    ran_on = [row[1][:3] for row in rows(done.stdout, "(passes)")]
    assert ran_on == (["cpu", "gpu", "gpu", "cpu"] if machine else ["cpu", "cpu"])
    assert len(rows(done.stdout, "| Vmapped program")) == 2
    assert ("times the speed in float32" in done.stdout) == bool(machine)
    sweeps = rows(done.stdout, "scaled from 12 x 12")
    assert [row[4] for row in sweeps] == ["100.00%"] * 5 * (machine == "T4")
