"""The benchmarks still run. Their figures are not judged here."""

import subprocess
import sys

import pytest

from benchmarks.table import faster
from tests.support.needs import ROOT, program


@pytest.mark.parametrize(("peer_s", "ending"), [(0.0051, "51.0 x faster | 50 x | yes |"), (0.0049, "| **no** |")])
def test_a_row_says_whether_its_target_is_met(peer_s, ending):
    assert faster("A step", 0.0001, "filterpy", peer_s, 50).markdown("step").endswith(ending)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rows"), [("step", 1), ("decode", 3), ("load", 2), ("outage", 4)])
def test_a_benchmark_runs_alone_and_prints_its_rows(name, rows):
    if name == "outage":
        program("mosquitto")
    command = [sys.executable, "-m", "benchmarks", name, "--seconds", "2"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
    assert done.stdout.count(f"| `{name}` |") == rows, done.stderr
