"""The compiled equations against closed forms and a second writing, and their derivatives against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bmsd.cell import Circuit, equations, layout
from tests.support import equations as plain
from tests.support.cells import SLOPED, model_of

TABLES = model_of(plain.KEYS).tables
COLUMNS = TABLES.values.shape[2]


def point(seed):
    """A state, factors, current, step and temperature. Between them the seeds take each sign of each current."""
    rng = np.random.default_rng(seed)
    signs = np.where([seed & 1, seed & 2, seed & 4], -1, 1)
    state = np.r_[rng.uniform(0.05, 0.95), rng.uniform(-1, 1), signs[:2] * rng.uniform(0.1, 2, 2)]
    factors = plain.NOMINAL + rng.uniform(-0.2, 0.2, len(plain.NOMINAL))
    return state, factors, signs[2] * rng.uniform(0.1, 2), rng.uniform(0.1, 20), rng.uniform(10, 40)


def looked_up(soc, temperature_c):
    row, slope = np.zeros(COLUMNS), np.zeros(COLUMNS)
    equations.look_up(TABLES, soc, temperature_c, row, slope)
    return row, slope


def advance(state, factors, current_a, dt_s, temperature_c):
    """The new state, and its Jacobians by the state and by the factors."""
    (row, slope), state = looked_up(state[layout.SOC], temperature_c), state.copy()
    decay, by_soc, by_factor = np.zeros(len(state)), np.zeros(len(state)), np.zeros(len(factors))
    equations.advance(TABLES, row, factors, state, current_a, dt_s, decay)
    equations.advance_derivatives(TABLES, row, slope, factors, state, current_a, dt_s, by_soc, by_factor)
    by_state = np.diag(decay)
    by_state[:, layout.SOC] += by_soc
    moved = np.array([equations.state_moved_by(factor) for factor in range(len(factors))])
    by_factors = (np.arange(len(state))[:, None] == moved) * by_factor
    return state, by_state, by_factors


def voltage(state, factors, current_a, temperature_c):
    """The voltage, and its derivatives by the state and by the factors."""
    row, slope = looked_up(state[layout.SOC], temperature_c)
    weight, by_state, by_factor = np.zeros(COLUMNS), np.zeros(len(state)), np.zeros(len(factors))
    equations.weigh(TABLES, factors, state, current_a, equations.direction(TABLES, 0.0, current_a), weight)
    equations.voltage_derivatives(TABLES, row, slope, weight, factors, state, by_state, by_factor)
    return equations.total(weight, row, layout.OCV), by_state, by_factor


@pytest.mark.parametrize("seed", range(8))
def test_the_equations_agree_with_a_second_writing(seed):
    state, factors, amps, dt_s, degrees = inputs = point(seed)
    assert_allclose(advance(*inputs)[0], plain.advance(state, factors, amps, dt_s, degrees), atol=1e-13)
    assert voltage(state, factors, amps, degrees)[0] == pytest.approx(plain.voltage(state, factors, amps, degrees))


@pytest.mark.parametrize("seed", range(8))
def test_the_transitions_jacobians_agree_with_finite_differences(seed):
    state, factors, *inputs = point(seed)
    _, by_state, by_factors = advance(state, factors, *inputs)
    assert_allclose(by_state, plain.differences(lambda x: advance(x, factors, *inputs)[0], state), atol=1e-8)
    assert_allclose(by_factors, plain.differences(lambda f: advance(state, f, *inputs)[0], factors), atol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_the_voltages_jacobians_agree_with_finite_differences(seed):
    state, factors, amps, _, degrees = point(seed)
    _, by_state, by_factors = voltage(state, factors, amps, degrees)
    assert_allclose(by_state, plain.differences(lambda x: voltage(x, factors, amps, degrees)[0], state), atol=1e-8)
    assert_allclose(by_factors, plain.differences(lambda f: voltage(state, f, amps, degrees)[0], factors), atol=1e-8)


def test_a_lookup_finds_its_segment_on_an_uneven_grid():
    soc = np.r_[0, 1e-4, 2e-4, np.sort(np.random.default_rng(0).random(60)), 1]
    ocv_v = 3 + np.sqrt(soc)
    model = model_of(ocv={"soc": list(soc), "voltage_v": list(ocv_v)}, hysteresis={})
    asked = np.r_[soc, np.linspace(0, 1, 997)]
    assert_allclose(Circuit(model, asked).voltage(0.0, 25.0), np.interp(asked, soc, ocv_v), atol=1e-7)


@pytest.mark.parametrize("steps", [1, 600])
def test_a_constant_discharge_follows_the_closed_form_whatever_the_step(steps):
    cell = Circuit(model_of(), [0.9])
    end_v = cell.run(np.full(steps, 2.0), 60 / steps, 25.0)[-1, 0]
    soc = 0.9 - 1 / 60
    drop_v = 2.0 * (0.03 + 0.01 * (1 - np.exp(-60 / 5)) + 0.02 * (1 - np.exp(-60 / 100)))
    assert cell.soc[0] == pytest.approx(soc)
    assert end_v == pytest.approx(3.7 + (soc - 0.5) - drop_v - 0.01 * (1 - np.exp(-30 / 60)))


def test_only_charging_loses_charge():
    cell = Circuit(model_of(charge_efficiency=0.9), [0.5])
    cell.run([-2.0, 2.0], 360.0, 25.0)
    assert cell.soc[0] == pytest.approx(0.5 + 0.09 - 0.1)


def test_the_instantaneous_hysteresis_keeps_its_sign_at_rest():
    cell = Circuit(model_of(SLOPED, hysteresis={"instant_v": 0.02}, branch=[]), [0.5])
    assert_allclose(cell.run([0, 1, 0, -1, 0], 0.0, 25.0)[::2, 0], [3.7, 3.68, 3.72])


def test_asking_for_a_voltage_changes_nothing():
    cell = Circuit(model_of(hysteresis={"instant_v": 0.02}), [0.5])
    before_v = cell.voltage(0.0, 25.0)
    assert cell.voltage(-5.0, 25.0) > before_v
    assert cell.voltage(0.0, 25.0) == before_v


def test_each_cell_has_its_own_capacity_and_resistance():
    cells = Circuit(model_of(), [0.5, 0.5], capacity_scale=[1.0, 0.5], resistance_scale=[1.0, 2.0])
    assert_allclose(cells.voltage(1.0, 25.0), [3.67, 3.64])
    cells.step(2.0, 360.0, 25.0)
    assert_allclose(cells.soc, [0.4, 0.3])
