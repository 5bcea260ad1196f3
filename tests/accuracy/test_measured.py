"""Accuracy on measured cells. The measure and its targets are those of ../shared/score.py."""

import os
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bmsd.cell import bundled_cells, load_cell
from bmsd.lab import read_log
from bmsd.lab.fit import fit_cell
from bmsd.lab.offline import estimate_log
from tests.support.needs import ROOT, shared

PANASONIC = "data/cells/panasonic-18650pf"
RUNS = ["25c_us06", "25c_cycle3"]


def score(part):
    command = [sys.executable, shared("score.py"), *part.split(), "--bmsd", shlex.join([sys.executable, "-m", "bmsd"])]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    print(done.stdout)
    return done


def soc_error(log, model, initial_soc):
    """In points, after the first 300 s."""
    columns = estimate_log(replace(log, discharged_ah=None), model, initial_soc=initial_soc)
    error = columns["soc"][:, 0] - (1 - log.discharged_ah / columns["capacity_ah"][:, 0])
    return 100 * error[log.time_s > log.time_s[0] + 300]


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        "soc --only check/25c",
        "soc --only check/n20c",
        "soc --only lead",
        "soc --only lfp_",
        "ageing",
        "pulses --only n20c",
    ],
)
def test_the_score_misses_no_target(part):
    done = score(part)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_model_from_one_pulse_test_is_within_1_5_points():
    fit = fit_cell([read_log(shared(f"{PANASONIC}/fit/25c_hppc.csv.gz"))])
    assert any("slow branch" in warning for warning in fit.warnings)
    for run in RUNS:
        log = read_log(shared(f"{PANASONIC}/check/{run}.csv.gz"))
        rmse = np.sqrt(np.mean(soc_error(log, fit.model, 0.8) ** 2))
        print(f"{run}: {rmse:.2f} points RMSE")
        assert rmse < 1.5


@pytest.mark.parametrize("run", RUNS)
def test_one_sample_a_second_changes_soc_by_under_0_3_points(run):
    """The voltage is every tenth one. The current is counted at its own rate, as it is on a bus."""
    log, model = read_log(shared(f"{PANASONIC}/check/{run}.csv.gz")), load_cell("panasonic-18650pf")
    thinned = replace(log, voltage_v=np.where(np.arange(len(log.time_s))[:, None] % 10, np.nan, log.voltage_v))
    change = np.nanmax(abs(soc_error(log, model, 0.8) - soc_error(thinned, model, 0.8)))
    print(f"{run}: {change:.2f} points")
    assert change < 0.3


@pytest.mark.slow
def test_the_bundled_cells_are_what_the_documented_command_makes(tmp_path):
    environment = os.environ | {"BMSD": str(Path(sys.executable).with_name("bmsd"))}
    command = ["bash", ROOT / "scripts/fit-bundled-cells.sh", shared("data/cells"), tmp_path]
    subprocess.run(command, check=True, capture_output=True, env=environment)
    soc = np.linspace(0.1, 0.9, 9)
    for name in bundled_cells():
        bundled, fitted = load_cell(name), load_cell(tmp_path / f"{name}.toml")
        assert (fitted.capacity_ah, fitted.ratings) == (bundled.capacity_ah, bundled.ratings)
        assert fitted.ocv_v(soc) == pytest.approx(bundled.ocv_v(soc), rel=3e-4)
        ohms = (each.pulse_resistance_ohm(soc, 10.0, 30.0) for each in (fitted, bundled))
        assert next(ohms) == pytest.approx(next(ohms), rel=0.02)
