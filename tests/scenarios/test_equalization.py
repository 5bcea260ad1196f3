"""Balancers that obey the frames of CAN out, beside the usual rule of bleeding the highest voltages."""

import functools
from typing import NamedTuple

import numpy as np
import pytest

from bmsd.cell import load_cell
from bmsd.sim.loads import Charge, Drive
from bmsd.sim.plant import HOUR_S, Plant, Spread
from bmsd.sim.simulator import Balancer
from tests.support.plant import Bench

UNEQUAL = Spread(soc=0.15, capacity=0.1, resistance=0.3)
BALANCER_C_RATE, EFFICIENCY = 0.01, 0.85
VOLTAGE_THRESHOLD_V = 0.01
CYCLES = 6
STOPPING_BAND = 0.02
"""What docs/equalization.md states for a sloped OCV."""


class Outcome(NamedTuple):
    first: float
    last: float
    """Usable capacity over the best possible, which is the smallest cell's."""
    moved_ah: list
    """Through the balancers, in each cycle."""
    raised: dict


class VoltageBench(Bench):
    """Unless the pack is discharging, it bleeds each cell that is 10 mV above the lowest."""

    def tick(self):
        snapshot, simulator = super().tick(), self.simulator
        high = snapshot.cells.voltage_v > snapshot.cells.voltage_v.min() + VOLTAGE_THRESHOLD_V
        simulator.actions = (high & (simulator.current_a <= 0)).astype(int)
        return snapshot


@functools.cache
def balanced(method):
    model = load_cell("panasonic-18650pf")
    plant, amps = Plant(model, 8, 0.6, UNEQUAL), BALANCER_C_RATE * model.capacity_ah
    bench = (VoltageBench if method == "voltage" else Bench)(
        plant,
        tick_s=60.0,
        obey=method != "voltage",
        balancer=Balancer(amps, EFFICIENCY if method == "shuffle" else None),
        equalization={
            "hardware": "none" if method == "voltage" else method,
            "current_a": amps,
            "efficiency": EFFICIENCY,
            "commanded": method in ("boost", "shuffle"),
        },
    )
    best_ah, first_ah, moved_ah = plant.capacity_ah.min(), plant.usable_ah(), []
    for cycle in range(CYCLES):
        before_ah = bench.balanced_ah
        bench.down_to(0.15, Drive(model, cycle))
        bench.run(0.0, HOUR_S)
        bench.up_to(0.95, Charge(model))
        bench.run(0.0, 2 * HOUR_S)
        moved_ah.append(bench.balanced_ah - before_ah)
    outcome = Outcome(first_ah / best_ah, plant.usable_ah() / best_ah, moved_ah, bench.raised)
    print(f"{method}: {outcome.first:.1%} to {outcome.last:.1%} of the best")
    print(f"{sum(moved_ah):.2f} Ah through the balancers; by cycle {np.round(moved_ah, 2)}")
    return outcome


@pytest.mark.slow
@pytest.mark.parametrize("hardware", ["passive", "boost", "shuffle"])
def test_obeying_the_targets_reaches_the_best_usable_capacity_and_then_stops(hardware):
    outcome = balanced(hardware)
    assert outcome.first < 0.9
    assert outcome.last >= max(0.97, 1 - STOPPING_BAND)
    assert outcome.moved_ah[-2:] == [0, 0]
    assert not outcome.raised


@pytest.mark.slow
def test_balancing_by_voltage_wastes_more_charge_and_never_stops():
    assert sum(balanced("voltage").moved_ah) > sum(balanced("passive").moved_ah)
    assert min(balanced("voltage").moved_ah) > 0


def test_a_balanced_lfp_pack_on_its_plateau_is_left_alone():
    model = load_cell("a123-26650")
    bench = Bench(Plant(model, 8, 0.55, Spread(soc=0.0, resistance=0.3)), tick_s=60.0, obey=True)
    for cycle in range(3):
        bench.run(0.0, 2 * HOUR_S)
        bench.down_to(0.35, Drive(model, cycle, effort=0.5))
        bench.run(0.0, HOUR_S)
        bench.up_to(0.7, Charge(model))
    assert bench.plant.soc.max() >= 0.7
    assert bench.balanced_ah == 0
