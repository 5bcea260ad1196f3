"""Cui, Wang and Chen 2018: a Thevenin model of a 12 V battery, read off pulses and refined by optimisation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bmsd.cell import Circuit
from bmsd.lab.fit import FitOptions, fit_cell
from bmsd.lab.fit.anchor import anchor_at_start
from bmsd.lab.fit.pulses import identify_pulses
from bmsd.lab.fit.runs import split_into_runs
from tests.papers.batteries import CUI, CUI_CP, CUI_OCV, CUI_RD, CUI_RP, CUI_TABLE, Battery, stages
from tests.support.cells import drive, track

DT_S, CAPACITY_AH = 2.0, 32.5
# The paper's test: 13 A for a quarter of an hour takes 10 %, and half an hour of rest follows.
TEST_A = stages((0, 60), *[(13, 900), (0, 1800)] * 9, dt_s=DT_S)
OPTIONS = FitOptions(model="thevenin1", capacity_ah=CAPACITY_AH, initial_soc=1.0)
SOC = CUI_TABLE[:, 0]


def pulses_of(run, soc=1.0):
    return np.array(identify_pulses(anchor_at_start(split_into_runs(run.log()), soc, CAPACITY_AH).runs, CAPACITY_AH))


def unvarying(rd_ohm, rp_ohm, cp_f, ocv_v):
    pair = (lambda soc: rp_ohm + 0 * soc, lambda soc: cp_f + 0 * soc)
    return Battery(CUI.keys, lambda soc, amps: ocv_v + 0.75 * (soc - 0.5) - rd_ohm * amps, (pair,))


@pytest.fixture(scope="module")
def fit():
    told = []
    return fit_cell([CUI.run(1.0, TEST_A, DT_S).measured(0.001).log()], OPTIONS, told.append), told


def test_the_model_file_with_polynomials_gives_the_papers_voltages():
    run = CUI.run(1.0, TEST_A, DT_S)
    assert_allclose(Circuit(CUI.model(), [1.0]).run(TEST_A, DT_S, 25.0)[:, 0], run.voltage_v, atol=0.01)


@pytest.mark.parametrize("row", CUI_TABLE, ids=lambda row: f"{row[0]:.0%}")
def test_a_pulse_gives_its_row_of_table_1(row):
    _, rd_ohm, rp_ohm, cp_f, ocv_v = row
    run = unvarying(*row[1:]).run(0.6, stages((0, 60), (13, 900), (0, 3600)))
    ((soc, found_v, series_ohm, polarisation_ohm, tau_s),) = pulses_of(run, 0.6)
    assert (soc, found_v) == pytest.approx((0.5, ocv_v), abs=0.001)
    assert_allclose([series_ohm, polarisation_ohm, tau_s / polarisation_ohm], [rd_ohm, rp_ohm, cp_f], rtol=0.02)


def test_a_short_noisy_pulse_of_charge_gives_the_same_circuit():
    run = unvarying(0.024, 0.0085, 24000, 12.5).run(0.5, stages((0, 60), (-26, 100), (0, 1800))).measured(0.001)
    assert_allclose(pulses_of(run, 0.5)[0, 2:], [0.024, 0.0085, 204], rtol=0.08)


def test_a_log_without_rests_has_no_pulses_and_is_still_fitted():
    run = CUI.run(1.0, drive(CAPACITY_AH, 4000, 0.4, 0.3), DT_S)
    assert not len(pulses_of(run))
    assert fit_cell([run.log()], OPTIONS).runs[0].rms_error_v < 0.002


def test_the_fit_starts_from_the_pulses_and_gets_the_polynomials_back(fit):
    (model, told), branch = (fit[0].model, fit[1]), fit[0].model.file.branch[0]
    assert any("after pulses (9)" in step for step in told)
    assert model.chemistry == "lead-acid"
    assert_allclose(model.ocv_v(SOC), CUI_OCV(SOC), atol=0.004)
    for table, expected in (
        (model.file.series.discharge_ohm, CUI_RD(SOC)),
        (branch.resistance_ohm, CUI_RP(SOC)),
        (branch.time_constant_s, CUI_RP(SOC) * CUI_CP(SOC)),
    ):
        assert_allclose(np.interp(SOC, model.file.soc, table), expected, rtol=0.06)


def test_optimisation_improves_on_the_circuit_that_the_pulses_give(fit):
    run = CUI.run(1.0, TEST_A, DT_S)
    soc, *columns = pulses_of(run.measured(0.001)).T
    ocv, rd, rp, tau = (np.polynomial.Polynomial.fit(soc, each, 2) for each in columns)
    unrefined = Battery(CUI.keys, lambda z, amps: ocv(z) - rd(z) * amps, ((rp, lambda z: tau(z) / rp(z)),))
    refined_v = Circuit(fit[0].model, [1.0]).run(TEST_A, DT_S, 25.0)[:, 0]
    assert np.std(refined_v - run.voltage_v) < 0.5 * np.std(unrefined.run(1.0, TEST_A, DT_S).voltage_v - run.voltage_v)


def test_a_time_constant_that_does_not_vary_is_written_as_one_number():
    run = unvarying(0.024, 0.0085, 24000, 12.5).run(1.0, TEST_A, DT_S).measured(0.001)
    assert fit_cell([run.log()], OPTIONS).model.file.branch[0].time_constant_s == pytest.approx(204, rel=0.03)


# Section 5: the true SOC at the start, the filter's guess, and the current.
LOADS = {
    "charge at 0.2C": (0.15, 0.6, stages((-6.5, 14000), dt_s=DT_S)),
    "discharge at 0.25C": (0.95, 0.5, stages((8.125, 12000), dt_s=DT_S)),
    "even pulses": (0.95, 0.3, stages(*[(13, 900), (0, 1800)] * 8, dt_s=DT_S)),
    "uneven pulses": (0.9, 0.5, stages((20, 500), (0, 200), (6, 3000), (0, 2000), (13, 1500), (0, 600), dt_s=DT_S)),
    "pulses both ways": (0.5, 0.9, stages(*[(13, 900), (0, 600), (-6.5, 1500), (0, 600)] * 3, dt_s=DT_S)),
    "mixed, with no rest": (0.6, 0.2, drive(CAPACITY_AH, 5000, 0.1, 0.4)),
}


@pytest.mark.parametrize("load", LOADS)
def test_on_the_fitted_model_the_filter_converges_from_a_large_error(fit, load):
    soc, guess, current_a = LOADS[load]
    run = CUI.run(soc, np.r_[0.0, current_a], DT_S).measured(0.003, 0.05)
    trace = track(fit[0].model, *run[:3], guess, initial_soc_sigma=0.3)
    error, late = abs(trace.soc - run.soc), run.time_s > 0.5 * run.time_s[-1]
    assert error[late].max() < 0.05
    assert (error < trace.soc_bound)[late].all()
