"""What a reader is told to run does run: examples, notebooks and installs."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from gpujax_web.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def test_the_reference_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert script["TARGET"].read_text("utf-8") == script["page"](), "run python docs/make_api.py"


def test_the_reference_holds_none_of_pythons_own_docstrings():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for kind in (bool, tuple, str, float, dict):
        assert kind.__doc__.splitlines()[0] not in page


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "\n".join(blocks(page, "python"))
    assert (
        subprocess.run(
            [sys.executable, "-c", script], env=os.environ | {"MPLBACKEND": "agg"}
        ).returncode
        == 0
    )
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("gpujax-web "):
            assert main(shlex.split(line)[1:]) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks(path, monkeypatch):
    monkeypatch.setenv("GPUJAX_WEB_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = runpy.run_path(str(ROOT / "notebooks" / "run.py"))["execute"](path).cells
    assert any(
        "image/png" in out.get("data", {}) for cell in cells for out in cell.get("outputs", [])
    )


@pytest.mark.slow
def test_installs_from_a_wheel_and_from_git(tmp_path):
    def run(*command):
        return subprocess.run(
            command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    run(sys.executable, "-m", "venv", "env")
    tools = tmp_path / "env" / "bin"
    for number, source in enumerate([*tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}"]):
        run(tools / "pip", "install", "--quiet", "--no-compile", source)
        assert (
            run(tools / "gpujax-web", "demo", "--size", "10", "--out", f"out{number}").count(
                "chaos in"
            )
            == 2
        )
        run(tools / "pip", "uninstall", "--quiet", "--yes", "gpujax-web")
