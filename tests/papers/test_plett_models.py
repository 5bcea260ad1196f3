"""Plett 2004, part 3, table 2 and section 2: each model is fitted, and the richer ones give the better SOC."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bmsd.cell import layout
from bmsd.lab.fit import FitOptions, fit_cell
from bmsd.lab.fit.forms import FORMS
from scripts import compare_methods
from tests.papers.batteries import Run, stages
from tests.support.cells import drive, track
from tests.support.needs import shared

CAPACITY_AH, DT_S = 7.5, 2.0
# Like the paper's tests: falling pulses with rests, and a drive, out and then back in.
_OUT_A = np.r_[
    stages(*[each for amps in (30, 15, 7.5, 2) for each in ((amps, 200), (0, 400))], dt_s=DT_S),
    drive(CAPACITY_AH, 2000, 0.5, 1.5),
]
CURRENT_A = np.r_[np.zeros(10), _OUT_A, -_OUT_A]
HYSTERESIS_V, RATE, DISCHARGE_OHM, CHARGE_OHM = 0.015, 50.0, 0.004, 0.005


def table_ocv_v(z):
    return 3.4 + 0.5 * z + 0.25 * z**3


def combined_ocv_v(z):
    return 4.1 - 0.0005 / z - 0.2 * z + 0.25 * np.log(z) - 0.06 * np.log(1 - z)


def table_2(ocv_v=table_ocv_v, zero_state=False, one_state=False, poles=(), gains=()):
    """The paper's difference equations. A filter's gain is given as its share of the resistance at steady current."""
    soc = 0.98 - np.cumsum(CURRENT_A) * DT_S / 3600 / CAPACITY_AH
    voltage_v = ocv_v(soc) - np.where(CURRENT_A > 0, DISCHARGE_OHM, CHARGE_OHM) * CURRENT_A
    alpha, f, h, sign = np.exp(-DT_S / np.array(poles)), np.zeros(len(poles)), HYSTERESIS_V, -1.0
    for k, amps in enumerate(CURRENT_A):
        kept = np.exp(-abs(amps) * RATE * DT_S / 3600 / CAPACITY_AH)
        f, h = alpha * f + amps, kept * h - (1 - kept) * np.sign(amps) * HYSTERESIS_V
        sign = np.sign(amps) if abs(amps) > 0.02 * CAPACITY_AH else sign
        voltage_v[k] += one_state * h - zero_state * sign * HYSTERESIS_V - ((1 - alpha) * gains) @ f
    return Run(DT_S * np.arange(len(soc)), CURRENT_A, voltage_v, soc)


CELLS = {
    "combined": {"ocv_v": combined_ocv_v},
    "simple": {},
    "zero-state": {"zero_state": True},
    "one-state": {"one_state": True},
    "esc2": {"one_state": True, "poles": (4, 90), "gains": (-0.002, 0.002)},
    "esc4": {"one_state": True, "poles": (3, 15, 100, 600), "gains": (-0.003, 0.001, 0.001, 0.001)},
}


@cache
def fitted(name, cell):
    options = FitOptions(model=name, chemistry="lithium-ion", capacity_ah=CAPACITY_AH, initial_soc=0.98)
    return fit_cell([table_2(**CELLS[cell]).log()], options)


@pytest.mark.parametrize("name", CELLS)
def test_each_model_is_got_back_from_the_papers_equations(name):
    fit, cell = fitted(name, name), CELLS[name]
    file, soc = fit.model.file, np.linspace(0.1, 0.9, 9)
    assert fit.runs[0].rms_error_v < 0.001
    assert_allclose(fit.model.ocv_v(soc), cell.get("ocv_v", table_ocv_v)(soc), atol=0.002)
    assert_allclose([file.series.discharge_ohm, file.series.charge_ohm], [DISCHARGE_OHM, CHARGE_OHM], rtol=0.1)
    assert file.hysteresis.instant_v == pytest.approx(HYSTERESIS_V * cell.get("zero_state", 0), rel=0.05)
    assert file.hysteresis.voltage_v == pytest.approx(HYSTERESIS_V * cell.get("one_state", 0), rel=0.1)
    assert len(file.branch) == len(cell.get("poles", ()))
    if cell.get("one_state"):
        assert file.hysteresis.rate == pytest.approx(RATE, rel=0.15)


@pytest.mark.parametrize("rows", [1500, 2500])
def test_the_combined_formula_is_not_trusted_past_the_soc_that_the_log_shows(rows):
    run = table_2(**CELLS["esc4"])
    options = FitOptions(model="combined", chemistry="lithium-ion", capacity_ah=CAPACITY_AH, initial_soc=0.98)
    model, soc = fit_cell([Run._make(each[:rows] for each in run).log()], options).model, np.linspace(0, 1, 101)
    assert min(model.file.ocv.soc) == pytest.approx(run.soc[:rows].min(), abs=0.01)
    assert_allclose(model.ocv_v(soc), table_ocv_v(soc), rtol=0.25)


@pytest.mark.parametrize("name", ["esc2", "esc4"])
def test_the_esc_filter_has_no_gain_at_a_steady_current(name):
    model = fitted(name, name).model
    series_ohm = model.tables.values[:, :, layout.DISCHARGE_OHM][model.tables.temperature_c == 25][0, 0]
    assert model.pulse_resistance_ohm(0.5, 25, 1e6) == pytest.approx(series_ohm, rel=1e-3)
    assert model.pulse_resistance_ohm(0.5, 25, 10) < 0.8 * series_ohm


def test_richer_models_give_a_better_soc_on_a_cell_with_hysteresis_and_relaxation():
    """Figures 3 to 5: a textbook EKF that starts at 80 %."""
    run, errors = table_2(**CELLS["esc4"]).measured(0.002), []
    for name in ("simple", "one-state", "esc4"):
        soc = track(fitted(name, "esc4").model, *run[:3], 0.8, **compare_methods.TEXTBOOK).soc
        errors.append(np.sqrt(np.mean((soc - run.soc)[run.time_s > 300] ** 2)))
    assert errors[2] < min(errors[:2]) / 2
    assert errors[2] < 0.005


@pytest.mark.slow
def test_on_a_measured_cell_each_model_serves_and_the_richer_ones_fit_better():
    fits, checks = (compare_methods.logs(shared("data"), f"{each}/25c*") for each in ("fit", "check"))
    models = {name: fit_cell(fits, FitOptions(model=name)).model for name in FORMS}
    error_v = {name: compare_methods.voltage_error_v(model, checks) for name, model in models.items()}
    for better, worse in (("simple", "combined"), ("esc4", "simple"), ("thevenin1", "esc4"), ("general", "thevenin2")):
        assert error_v[better] < error_v[worse], error_v
    for name, model in models.items():
        honest, textbook = (compare_methods.score(model, checks, **each) for each in ({}, compare_methods.TEXTBOOK))
        assert honest.rmse < 0.035, name
        # Figure 3: a filter that takes its model for exact is over-confident.
        assert textbook.inside < 0.5 < 0.75 < honest.inside, name
