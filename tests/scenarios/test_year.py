"""A year of daily cycles, key-offs and seasons, with cells that age."""

import functools
import math

import numpy as np
import pytest

from bmsd.cell import load_cell
from bmsd.sim.loads import Charge, Drive
from bmsd.sim.plant import DAY_S, HOUR_S, Plant
from tests.support.plant import Bench, Score

pytestmark = pytest.mark.soak

NCA, LFP = "panasonic-18650pf", "a123-26650"
HOLIDAY = range(200, 221)


@functools.cache
def year(cell):
    """The cells lose 8 to 16 % of their capacity and gain 25 to 50 % of resistance, most of it early."""
    model, random = load_cell(cell), np.random.default_rng(0)
    plant = Plant(model, 4, 0.8)
    bench, capacity, resistance = Bench(plant, scan_s=3.0, tick_s=120.0, per_thermistor=1), Score(), Score()
    new_ah, new_scale, pace = plant.capacity_ah.copy(), plant.resistance_scale.copy(), np.linspace(1, 2, plant.series)
    for day in range(365):
        age = pace * ((day + 1) / 365) ** 0.75
        plant.capacity_ah[:], plant.resistance_scale[:] = new_ah * (1 - 0.08 * age), new_scale * (1 + 0.25 * age)
        plant.ambient_c = 24 + 8 * math.sin(2 * math.pi * day / 365) + random.uniform(-3, 3)
        if day not in HOLIDAY:
            low = random.uniform(0.15, 0.5)
            bench.down_to((plant.soc.min() + low) / 2, Drive(model, day))
            bench.key_off(8 * HOUR_S)
            bench.down_to(low, Drive(model, day + 365))
            bench.up_to(1.0 if day % 7 == 0 else random.uniform(0.75, 0.9), Charge(model))
        if day + 1 not in HOLIDAY:
            bench.key_off((day + 1) * DAY_S - bench.simulator.time_s)
            cells, true_ohm = bench.snapshot.cells, plant.resistance_ohm()
            capacity.add(cells.capacity_ah / plant.capacity_ah, cells.capacity_bound_ah / plant.capacity_ah, 1)
            resistance.add(cells.resistance_ohm / true_ohm, cells.resistance_bound_ohm / true_ohm, 1)
    print(f"{cell}\nSOC: {bench.soc}\ncapacity: {capacity}\nresistance: {resistance}\nfaults: {bench.raised}")
    return {"soc": bench.soc, "capacity": capacity, "resistance": resistance}, bench.raised


@pytest.mark.parametrize("quantity", ["soc", "capacity", "resistance"])
@pytest.mark.parametrize("cell", [NCA, LFP])
def test_the_truth_is_inside_the_bounds_95_percent_of_the_time(cell, quantity):
    assert year(cell)[0][quantity].inside >= 0.95


@pytest.mark.parametrize("cell", [NCA, LFP])
def test_ageing_raises_no_fault(cell):
    assert not year(cell)[1]
