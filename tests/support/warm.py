"""Fill numba's cache once, so that test workers neither compile side by side nor wait for it inside a test."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from bmsd.bus import Decoder, read_capture
from bmsd.cell import Circuit, load_cell
from bmsd.config import build_config
from bmsd.estimate import Estimator, EstimatorSettings, Readings
from bmsd.lab import Log
from bmsd.lab.fit import FitOptions, fit_cell

CELL = "panasonic-18650pf"


def daemon():
    """What `bmsd run` compiles before it is ready."""
    config = build_config({"pack": {"name": "warm", "cell": CELL, "series": 1}}, Path(), {})
    config.engine(Decoder(config.can, 1).layout).warm_up()


def captures():
    with tempfile.TemporaryDirectory() as folder:
        (capture := Path(folder, "one.log")).write_text("(1.000000) can0 123#00\n")
        list(read_capture(capture))


def traces():
    one = np.ones(1)
    for name in ("ekf", "sigma-point"):
        estimator = Estimator(load_cell(CELL), 1, EstimatorSettings(filter=name))
        estimator.update(one, one, Readings(one, np.zeros(1, np.int64), 3.7 * one, 25 * one), trace_min_voltage_v=2.5)


def fit():
    time_s = np.arange(0.0, 7000.0, 10.0)
    current_a = np.where(time_s % 1000 < 500, 0.0, 2.9)
    voltage_v = Circuit(load_cell(CELL), soc=1.0).run(current_a, 10.0, 25.0)
    fit_cell([Log("warm", time_s, current_a, voltage_v, np.full(len(time_s), 25.0))], FitOptions())


if __name__ == "__main__":
    start_s = time.monotonic()
    print("Compiling the kernels. The first time takes a minute or two.", file=sys.stderr)
    for part in (daemon, captures, traces, fit):
        part()
    print(f"The kernels are ready, after {time.monotonic() - start_s:.0f} s.", file=sys.stderr)
