"""Small cell models, and the estimator run over them. Nothing here depends on the bundled tables."""

import numpy as np

from bmsd.cell import Circuit
from bmsd.cell.files import build_model
from bmsd.cell.schema import ModelFile
from bmsd.estimate import Estimator, EstimatorSettings, Readings

SLOPED = {
    "capacity_ah": 2.0,
    "ocv": {"soc": [0, 0.1, 0.5, 1], "voltage_v": [3.0, 3.4, 3.7, 4.2]},
    "hysteresis": {"voltage_v": 0.01, "rate": 30.0},
    "series": {"discharge_ohm": 0.03, "charge_ohm": 0.04},
    "branch": [{"time_constant_s": 5.0, "resistance_ohm": 0.01}, {"time_constant_s": 100.0, "resistance_ohm": 0.02}],
    "error": {"voltage_v": 0.003, "load": 0.04},
}


def model_of(keys=SLOPED, **changes):
    """The model of a file with these keys."""
    return build_model(ModelFile(**keys | changes), "a test's model")


def feed(estimator, time_s, current_a, voltage_v, temperature_c=25.0):
    """Give each cell a reading at each time. `voltage_v` is by time, or by time and cell, as the trace will be."""
    time_s, current_a = np.atleast_1d(time_s).astype(float), np.atleast_1d(current_a).astype(float)
    cells = np.size(voltage_v) // len(time_s)
    rows = np.tile(np.arange(cells), len(time_s))
    readings = Readings(np.repeat(time_s, cells), rows, np.ravel(voltage_v), np.full(len(rows), float(temperature_c)))
    trace = estimator.update(time_s, current_a, readings, trace_min_voltage_v=np.nan)
    return trace._make(each.reshape(np.shape(voltage_v)) for each in trace)


def track(model, time_s, current_a, voltage_v, initial_soc=None, **settings):
    """The estimates of one cell over a whole run."""
    return feed(Estimator(model, 1, EstimatorSettings(**settings), initial_soc), time_s, current_a, voltage_v)


def drive(capacity_ah, seconds, mean_c, swing_c=1.0, seed=0):
    """A current for each second that changes every 2 to 40 s, and flows both ways."""
    rng = np.random.default_rng(seed)
    steps = np.repeat(rng.uniform(-swing_c, swing_c, seconds), rng.integers(2, 40, seconds))[:seconds]
    return capacity_ah * (steps - steps.mean() + mean_c)


def driven(model, soc=(0.9,), seconds=1200, mean_c=0.5, **settings):
    """An estimator and the cells that it has followed from rest through a drive."""
    cells, estimator = Circuit(model, soc), Estimator(model, len(soc), EstimatorSettings(**settings))
    current_a = np.r_[np.zeros(60), drive(model.capacity_ah, seconds, mean_c)]
    feed(estimator, np.arange(len(current_a)), current_a, cells.run(current_a, 1.0, 25.0))
    return estimator, cells
