"""The tables of docs/methods.md that come from measured cells: `python -m scripts.compare_methods ../shared/data`."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.cell import Circuit, load_cell
from bmsd.estimate import EstimatorSettings
from bmsd.lab import LogOptions, read_log
from bmsd.lab.fit import FitOptions, fit_cell
from bmsd.lab.fit.forms import FORMS
from bmsd.lab.offline import estimate_log
from bmsd.pack import EngineSettings
from tests.papers.batteries import AHRENS_CAPACITY_AH, AHRENS_OCV_V, AHRENS_SOC, AHRENS_TABLE

CELL = "panasonic-18650pf"
TEXTBOOK = {"model_error": False, "parameters": ()}
EXTRA_PARAMETERS = "efficiency", "branch_weights", "time_constants", "hysteresis_size", "hysteresis_rate"
OPTIONS = {
    "the defaults": {},
    '`filter = "sigma-point"`': {"filter": "sigma-point"},
    "all nine `parameters`": {"parameters": EstimatorSettings().parameters + EXTRA_PARAMETERS},
    "`parameters = []`": {"parameters": ()},
    '`health = "simple"`': {"health": "simple"},
    "`pseudo_measurement = true`": {"pseudo_measurement": True},
    "`skip_zero_current = true`": {"skip_zero_current": True},
    '`process_noise = "parameters"`': {"process_noise": "parameters"},
    "`model_error = false`, `parameters = []`": TEXTBOOK,
}
_SETTLING_S = 300.0


class Score(NamedTuple):
    rmse: float
    inside: float
    """The share of the time that the truth is inside the SOC bound."""

    def __str__(self):
        return f"{100 * self.rmse:.2f} | {self.inside:.0%}".replace("%", " %")


def logs(data, pattern):
    return [read_log(path, LogOptions()).complete() for path in sorted(Path(data, "cells", CELL).glob(pattern))]


def voltage_error_v(model, checks):
    """The RMS error of the model alone, with no filter, on runs that start full."""
    errors_v = [
        Circuit(model, [1.0]).run(log.current_a, np.diff(log.time_s, prepend=log.time_s[0]), log.temperature_c[:, None])
        - log.voltage_v
        for log in checks
    ]
    return float(np.sqrt(np.mean([np.mean(each**2) for each in errors_v])))


def score(model, checks, initial_soc=0.8, **settings):
    """The mean over runs that start full, where the filter is told otherwise."""
    scores = []
    for log in checks:
        columns = estimate_log(log, model, EngineSettings(estimator=settings), initial_soc)
        late = log.time_s > log.time_s[0] + _SETTLING_S
        error = (columns["soc"][:, 0] - (1 - log.discharged_ah / model.capacity_ah))[late]
        scores.append((np.sqrt(np.mean(error**2)), np.mean(abs(error) <= columns["soc_bound"][late, 0])))
    return Score(*np.mean(scores, axis=0))


def fit_as_ahrens(data):
    options = FitOptions(model="thevenin2", capacity_ah=AHRENS_CAPACITY_AH)
    return fit_cell(logs(data, "fit/25c_hppc*"), options).model


def circuit_at(model, soc):
    """R0, R1, C1, R2 and C2 of a model that was fitted at one temperature."""

    def at(table):
        return np.interp(soc, model.file.soc, np.broadcast_to(table, len(model.file.soc)))

    pairs = [
        (at(each.resistance_ohm), at(each.time_constant_s) / at(each.resistance_ohm)) for each in model.file.branch
    ]
    return [at(model.file.series.discharge_ohm), *pairs[0], *pairs[1]]


def ten_second_ohm(r0, r1, c1, r2, c2):
    return r0 - r1 * np.expm1(-10 / (r1 * c1)) - r2 * np.expm1(-10 / (r2 * c2))


def _row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _head(*cells):
    print()
    _row(*cells)
    print("|---" * len(cells) + "|")


def models(data):
    fits, checks = logs(data, "fit/25c*"), logs(data, "check/25c*")
    _head("`--model`", "Voltage, mV RMS", "SOC RMSE", "Inside", "Textbook EKF: SOC RMSE", "Inside")
    for name in FORMS:
        model = fit_cell(fits, FitOptions(model=name)).model
        error_mv = f"{1000 * voltage_error_v(model, checks):.0f}"
        _row(f"`{name}`", error_mv, score(model, checks), score(model, checks, **TEXTBOOK))


def options(data):
    model, checks = load_cell(CELL), [logs(data, f"check/{each}_*") for each in ("25c", "n10c")]
    _head("Setting", "25 C: SOC RMSE", "Inside", "-10 C: SOC RMSE", "Inside")
    for label, settings in OPTIONS.items():
        _row(label, *(score(model, each, **settings) for each in checks))


def ahrens(data):
    model = fit_as_ahrens(data)
    miss_mv = 1000 * (model.ocv_v(AHRENS_SOC) - AHRENS_OCV_V)
    print(f"\nOCV against table 2.1: {np.sqrt(np.mean(miss_mv**2)):.1f} mV RMS, at worst {abs(miss_mv).max():.1f} mV")
    _head("SOC", "R0, mOhm", "R1, mOhm", "C1, F", "R2, mOhm", "C2, F", "10 s, mOhm")
    for soc, *printed in AHRENS_TABLE[::-1]:
        both = [
            np.r_[each, ten_second_ohm(*each)] * [1e3, 1e3, 1, 1e3, 1, 1e3]
            for each in (circuit_at(model, soc), printed)
        ]
        digits = 1, 1, 1, 1, 0, 1
        _row(f"{100 * soc:.0f} %", *(f"{a:.{n}f} ({b:.{n}f})" for a, b, n in zip(*both, digits, strict=True)))


if __name__ == "__main__":
    tables = {"models": models, "options": options, "ahrens": ahrens}
    if len(sys.argv) < 2 or not Path(sys.argv[1], "cells", CELL).is_dir() or not tables.keys() >= set(sys.argv[2:]):
        sys.exit(
            f"usage: python -m scripts.compare_methods DATA [{'|'.join(tables)}]..., where DATA holds cells/{CELL}"
        )
    for table in sys.argv[2:] or tables:
        tables[table](sys.argv[1])
