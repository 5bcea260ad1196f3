"""Han and Sunwoo: a zero-state hysteresis model, fitted by linear least squares, and a filter that skips rests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bmsd.cell import Circuit
from bmsd.lab.fit import FitOptions, fit_cell
from tests.papers.batteries import HAN, HAN_H, HAN_K, HAN_R_CHARGE, HAN_R_DISCHARGE, stages
from tests.support.cells import track

DT_S = 2.0
# The paper's test: pulses that fall from 100 to 10 A, with rests between. They move 96 % of the capacity.
PULSES_A = stages((0, 10), *[each for amps in range(100, 0, -10) for each in ((amps, 630), (0, 300))], dt_s=DT_S)
# Its table 4 starts from 50 % with a variance of 1. Its filter has SOC for its only unknown.
SETTINGS = {"model_error": False, "parameters": (), "initial_soc_sigma": 1.0, "voltage_sigma_v": 0.02}


def relaxing(run):
    """A real battery's voltage drifts at rest, which the model cannot follow."""
    return run._replace(voltage_v=run.voltage_v + 0.5 * (run.current_a == 0))


def test_the_model_file_gives_the_papers_voltages():
    run = HAN.run(0.99, np.r_[PULSES_A, -PULSES_A], DT_S)
    assert_allclose(Circuit(HAN.model(), [0.99]).run(run.current_a, DT_S, 25.0)[:, 0], run.voltage_v, atol=2e-4)


def test_least_squares_on_the_loaded_rows_gets_table_1_back():
    log = relaxing(HAN.run(0.99, np.r_[PULSES_A, -PULSES_A], DT_S)).log()
    options = FitOptions(model="combined-zero-state", chemistry="lead-acid", capacity_ah=100.0, initial_soc=0.99)
    file = fit_cell([log], options).model.file
    ocv = file.ocv.voltage_v
    assert_allclose([*ocv.polynomial, ocv.log, ocv.log_complement], np.delete(HAN_K, 1), rtol=2e-3)
    # K1's whole term is 2 mV at the emptiest.
    assert ocv.inverse == pytest.approx(HAN_K[1], rel=0.05)
    assert_allclose([file.series.discharge_ohm, file.series.charge_ohm], [-HAN_R_DISCHARGE, -HAN_R_CHARGE], rtol=1e-4)
    assert file.hysteresis.instant_v == pytest.approx(HAN_H, rel=1e-4)


@pytest.mark.parametrize(("soc", "way"), [(0.99, 1), (0.02, -1)], ids=["discharge", "charge"])
def test_from_50_percent_the_filter_comes_within_5_points_if_it_skips_the_rests(soc, way):
    run = relaxing(HAN.run(soc, way * PULSES_A, DT_S)).measured(0.02, 0.3)
    skipping, using_all = (
        track(HAN.model(), *run[:3], 0.5, skip_zero_current=skip, **SETTINGS).soc for skip in (True, False)
    )
    late = run.time_s > 120
    assert skipping[0] == 0.5
    assert abs(skipping - run.soc)[late].max() < 0.05 < abs(using_all - run.soc)[late].max()


def test_with_the_default_filter_a_start_at_rest_waits_for_a_load_and_then_finds_the_soc():
    run = HAN.run(0.9, PULSES_A[:600] / 5, DT_S).measured(0.005)
    trace = track(HAN.model(), *run[:3], skip_zero_current=True)
    assert trace.soc_bound[4] > 0.4
    assert (abs(trace.soc - run.soc) < trace.soc_bound).all()
    assert trace.soc[-1] == pytest.approx(run.soc[-1], abs=0.05)
