"""Plett 2004, part 3, section 4: the dual EKF's parameters, the SOC pseudo-measurement and the simple trackers."""

import numpy as np
import pytest

from bmsd.cell import Circuit, layout
from bmsd.estimate import Estimator, EstimatorSettings
from tests.support.cells import SLOPED, drive, feed, model_of, track

MODEL = model_of()
QUICK, SLOW = SLOPED["branch"]


def cycles(count):
    """Drives out and back in over 60 % of the capacity, with rests between."""
    halves = [np.r_[way * drive(2.0, 4400, 0.5, seed=seed), np.zeros(600)] for seed in range(count) for way in (1, -1)]
    return np.concatenate([np.zeros(60), *halves])


def followed(cell, current_a, offset_a=0.0, **settings):
    voltage_v = cell.run(current_a, 1.0, 25.0)[:, 0] + np.random.default_rng(0).normal(0, 0.002, len(current_a))
    estimator = Estimator(MODEL, 1, EstimatorSettings(**settings))
    feed(estimator, np.arange(len(current_a)), current_a + offset_a, voltage_v)
    return estimator


def of_branches(kind, *values):
    return {layout.FACTORS + layout.FACTORS_PER_BRANCH * k + kind: value for k, value in enumerate(values)}


def resistances(discharge, charge):
    """Without the branches, which charge and discharge share."""
    return {"series": {"discharge_ohm": 0.03 * discharge, "charge_ohm": 0.04 * charge}}


# How the true cell differs from the model, and the factors that say so.
DIFFERENCES = {
    "capacity": ({"capacity_ah": 1.85}, {layout.DEPLETION: 2 / 1.85}),
    "efficiency": ({"charge_efficiency": 0.97}, {layout.EFFICIENCY: 0.97}),
    "branch_weights": (
        {"branch": [QUICK | {"resistance_ohm": 0.013}, SLOW | {"resistance_ohm": 0.014}]},
        of_branches(layout.WEIGHT, 1.3, 0.7),
    ),
    "time_constants": (
        {"branch": [QUICK | {"time_constant_s": 6.5}, SLOW | {"time_constant_s": 70.0}]},
        of_branches(layout.SLOWNESS, 1.3, 0.7),
    ),
    "hysteresis_size": ({"hysteresis": {"voltage_v": 0.013, "rate": 30.0}}, {layout.HYSTERESIS_SIZE: 1.3}),
    "hysteresis_rate": ({"hysteresis": {"voltage_v": 0.01, "rate": 39.0}}, {layout.HYSTERESIS_RATE: 1.3}),
}


@pytest.mark.parametrize("parameter", DIFFERENCES)
def test_the_dual_filter_learns_the_parameter_that_is_selected_and_no_other(parameter):
    changes, factors = DIFFERENCES[parameter]
    estimator = followed(Circuit(model_of(**changes), [0.9]), cycles(3), parameters=(parameter,), model_error=False)
    for factor, found in enumerate(estimator.save()["factors"][0]):
        nominal = float(factor != layout.DRAIN)
        assert found - nominal == pytest.approx(factors.get(factor, nominal) - nominal, rel=0.1)


def test_the_two_resistances_are_learnt_apart():
    bare = {"branch": [], "hysteresis": {}}
    current_a = cycles(1)
    voltage_v = Circuit(model_of(**bare, **resistances(1.4, 0.8)), [0.9]).run(current_a, 1.0, 25.0)
    estimator = Estimator(model_of(**bare), 1, EstimatorSettings(model_error=False))
    feed(estimator, np.arange(len(current_a)), current_a, voltage_v)
    factors = estimator.save()["factors"][0]
    assert (factors[layout.DISCHARGE_SCALE], factors[layout.CHARGE_SCALE]) == pytest.approx((1.4, 0.8), rel=0.03)


def test_an_offset_of_the_current_sensor_is_learnt():
    estimator = followed(Circuit(MODEL, [0.9]), cycles(6), offset_a=0.02)
    assert abs(estimator.drain_a[0] + 0.02) < min(estimator.drain_bound_a[0], 0.005)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"health": "simple"},
        {"pseudo_measurement": True},
        {"filter": "sigma-point"},
        {"process_noise": "parameters"},
        {"skip_zero_current": True},
        {"parameters": (*EstimatorSettings().parameters, *DIFFERENCES)},
    ],
    ids=lambda settings: next(iter(settings), "default"),
)
def test_capacity_that_starts_10_percent_high_and_resistance_that_starts_low_converge(settings):
    """Figure 9."""
    cell = Circuit(MODEL, [0.9], capacity_scale=0.9, resistance_scale=1.4)
    estimator, true_ohm = followed(cell, cycles(10), **settings), 1.4 * MODEL.resistance_ohm()
    assert abs(estimator.capacity_ah[0] - 1.8) < min(estimator.capacity_bound_ah[0], 0.02 * 1.8)
    assert abs(estimator.resistance_ohm[0] - true_ohm) < min(estimator.resistance_bound_ohm[0], 0.05 * true_ohm)
    assert abs(estimator.soc[0] - cell.soc[0]) < min(estimator.soc_bound[0], 0.02)


def test_the_simple_trackers_leave_a_resting_cell_alone():
    estimator = followed(Circuit(MODEL, [0.6], 0.9, 1.4), np.zeros(20_000), health="simple")
    assert (estimator.capacity_ah[0], estimator.resistance_ohm[0]) == (2.0, MODEL.resistance_ohm())


def test_the_pseudo_measurement_keeps_soc_physical_where_another_state_could_explain_the_voltage():
    """Section 4.1. A large, slow hysteresis can stand in for an error of SOC for as long as it likes."""
    model = model_of(hysteresis={"voltage_v": 0.25, "rate": 0.01})
    current_a, cell = drive(2.0, 20_000, 0.0, 0.3), Circuit(model, [0.75])
    inputs = np.arange(len(current_a)), current_a, cell.run(current_a, 1.0, 25.0)[:, 0]
    settings = {"model_error": False, "parameters": (), "initial_soc_sigma": 0.04, "voltage_sigma_v": 0.01}
    plain, anchored = (track(model, *inputs, 0.65, pseudo_measurement=on, **settings).soc[-1] for on in (False, True))
    assert abs(anchored - cell.soc[0]) < 0.01 < 0.05 < abs(plain - cell.soc[0])
