"""Runs notebooks at full size, and saves the pictures that the docs show.

Usage: python notebooks/run.py [NOTEBOOK ...]
"""

from __future__ import annotations

import base64
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import nbclient
import nbformat

HERE = Path(__file__).parent


def execute(path: Path) -> Any:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        return nbclient.execute(notebook, cwd=folder, timeout=1200)


def main(paths: list[Path]) -> None:
    for path in paths:
        began = time.monotonic()
        for cell in execute(path).cells:
            for output in cell.get("outputs", []):
                data = output.get("data", {})
                if "image/png" in data and "figure" in cell.metadata:
                    target = HERE.parent / "docs" / "img" / f"{cell.metadata.figure}.png"
                    target.write_bytes(base64.b64decode(data["image/png"]))
                elif output.get("name") != "stderr":
                    print(output.get("text") or data.get("text/plain", ""))
        print(f"{path.name}: {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]] or sorted(HERE.glob("*.ipynb")))
