"""Each cell's capacity and resistance, in a pack whose cells follow neither the filter's model nor each other."""

import numpy as np
import pytest

from bmsd.cell import load_cell
from bmsd.sim.loads import Charge, Drive
from bmsd.sim.plant import DAY_S, HOUR_S, Plant, Spread
from tests.support.plant import Bench

pytestmark = pytest.mark.slow

WINDOWS = [(0.3, 0.8), (0.4, 0.9), (0.25, 0.65), (0.35, 0.85)]


def partial_cycles(bench, count):
    model = bench.plant.model
    for cycle in range(count):
        low, high = WINDOWS[cycle % len(WINDOWS)]
        bench.down_to(low, Drive(model, seed=cycle))
        bench.key_off(2 * HOUR_S)
        bench.up_to(high, Charge(model))
        bench.key_off(8 * HOUR_S)


@pytest.fixture(scope="module")
def learnt():
    """After 20 partial cycles, with cells from -10 to +10 % in capacity and from -30 to +30 % in resistance."""
    plant = Plant(load_cell("panasonic-18650pf"), 8, 0.75, Spread(capacity=0.2, resistance=0.6))
    bench = Bench(plant, scan_s=1.0, tick_s=60.0, per_thermistor=1)
    partial_cycles(bench, 20)
    return bench


def test_capacity_comes_within_2_percent_and_inside_its_bound(learnt):
    cells, true_ah = learnt.snapshot.cells, learnt.plant.capacity_ah
    errors = cells.capacity_ah / true_ah - 1
    print(f"capacity: worst {abs(errors).max():.2%}, widest bound {(cells.capacity_bound_ah / true_ah).max():.2%}")
    print(f"SOC: {learnt.soc}")
    assert abs(errors).max() < 0.02
    assert (abs(cells.capacity_ah - true_ah) <= cells.capacity_bound_ah).all()


def test_resistance_comes_within_5_percent_and_inside_its_bound(learnt):
    cells, true_ohm = learnt.snapshot.cells, learnt.plant.resistance_ohm()
    errors = cells.resistance_ohm / true_ohm - 1
    print(
        f"resistance: worst {abs(errors).max():.2%}, widest bound {(cells.resistance_bound_ohm / true_ohm).max():.2%}"
    )
    assert abs(errors).max() < 0.05
    assert (abs(cells.resistance_ohm - true_ohm) <= cells.resistance_bound_ohm).all()


def test_the_fades_point_to_the_cells_that_are_truly_worst(learnt):
    cells, plant, pack = learnt.snapshot.cells, learnt.plant, learnt.snapshot.pack
    assert cells.capacity_fade.argmax() == plant.capacity_ah.argmin()
    assert cells.power_fade.argmax() == plant.resistance_scale.argmax()
    assert cells.capacity_fade.max() == pytest.approx(0.1, abs=0.02)
    assert pack.capacity_fade > 0.05
    assert pack.power_fade > 0


def thirty_days_off(bench):
    bench.key_off(30 * DAY_S)
    partial_cycles(bench, 1)


def thirty_days_watched(bench):
    bench.simulator.sensors.step_s, bench.tick_s = 20.0, 3600.0
    bench.run(0.0, 30 * DAY_S)


def a_cold_day(bench):
    bench.plant.ambient_c = -10.0
    for trip in range(2):
        bench.key_off(10 * HOUR_S)
        bench.run(Drive(bench.plant.model, trip, effort=0.6), 0.4 * HOUR_S)


@pytest.mark.parametrize(
    "spell", [thirty_days_off, pytest.param(thirty_days_watched, marks=pytest.mark.soak), a_cold_day]
)
def test_rest_or_cold_does_not_look_like_ageing(learnt, spell):
    """Neither estimate may move by more than the accuracy that is asked of it."""
    bench = learnt.twin()
    spell(bench)
    before, after = learnt.snapshot.cells, bench.snapshot.cells
    capacity, resistance = after.capacity_ah / before.capacity_ah - 1, after.resistance_ohm / before.resistance_ohm - 1
    print(f"{spell.__name__}: capacity moved {abs(capacity).max():.2%}, resistance {abs(resistance).max():.2%}")
    assert abs(capacity).max() < 0.02
    assert abs(resistance).max() < 0.05
    assert np.all(abs(after.capacity_ah - bench.plant.capacity_ah) <= after.capacity_bound_ah)
    assert np.all(abs(after.resistance_ohm - bench.plant.resistance_ohm()) <= after.resistance_bound_ohm)
    assert not bench.raised
