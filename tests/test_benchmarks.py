"""The benchmarks still fit the product's code."""

import subprocess
import sys
from pathlib import Path

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def test_every_benchmark_can_be_imported():
    """In a process of its own, since their modules have the names of the tests' helpers."""
    names = ", ".join(path.stem for path in BENCHMARKS.glob("*.py"))
    done = subprocess.run([sys.executable, "-c", f"import {names}"], cwd=BENCHMARKS, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
