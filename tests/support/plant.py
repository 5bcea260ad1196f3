"""The engine on a simulated pack, with no bus and no clock, so that weeks pass in seconds."""

import copy
import json
from dataclasses import dataclass, field

import numpy as np
import pytest

from bmsd.bus.transmit import OutputSettings, Transmitter
from bmsd.pack import Checkpoint, Engine, EngineSettings, Measurements, Samples, SensorLayout, Series
from bmsd.sim.commands import Commands
from bmsd.sim.loads import Constant
from bmsd.sim.sensors import Sensors, groups
from bmsd.sim.simulator import Simulator

EPOCH = 1_800_000_000.0
STALE_AFTER_S = 60.0
"""The engine works through a batch in pieces of this length, so it sets the pace of a long run."""


def missed(figure):
    """The mark of a target that is not met. Once it is, the test fails until the mark is removed."""
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=figure)


def measurements(reports):
    """What the decoder would make of these reports' frames."""

    def samples(channels, step):
        at, row = np.nonzero(channels.due & ~channels.silent)
        return Samples(reports.time_s[at], row, np.round(channels.value[at, row] / step) * step)

    def series(channels, step):
        found = samples(channels, step)
        return Series(found.time_s, found.value)

    return Measurements(
        cell_voltage=samples(reports.cell_voltage, 0.001),
        temperature=samples(reports.temperature, 0.1),
        current=series(reports.current, 0.001),
        pack_voltage=series(reports.pack_voltage, 0.001),
        key_on=series(reports.key, 1),
        bleeding=samples(reports.bleeding, 1),
    )


@dataclass
class Score:
    """Estimates against the truth, by tick and cell."""

    errors: list = field(default_factory=list)
    bounds: list = field(default_factory=list)

    def add(self, estimate, bound, truth):
        self.errors.append(estimate - truth)
        self.bounds.append(bound)

    @property
    def inside(self):
        """The share of the time that the truth was inside the bounds, for the worst cell. No estimate is a miss."""
        return float((np.abs(self.errors) <= self.bounds).mean(axis=0).min())

    @property
    def worst(self):
        return float(np.abs(self.errors).max())

    def __str__(self):
        rmse, bound = np.sqrt(np.mean(np.square(self.errors))), np.median(self.bounds)
        return f"inside {self.inside:.1%}, RMSE {rmse:.2%}, worst {self.worst:.2%}, median bound {bound:.2%}"


class Bench:
    """`settings` are the engine's tables. With `obey`, the load and the balancers follow the frames of CAN out."""

    def __init__(
        self, plant, *, scan_s=2.0, tick_s=30.0, per_thermistor=4, errors=None, obey=False, balancer=None, **settings
    ):
        self.plant, self.tick_s = plant, tick_s
        self._settings, self._stale_after_s = EngineSettings(**settings), STALE_AFTER_S
        output = OutputSettings(enabled=obey)
        self._transmitter = Transmitter(output)
        sensors = Sensors(
            plant.model, plant.series, scan_s, 1, temperature_rows=groups(plant.series, per_thermistor), errors=errors
        )
        commands = Commands(output, plant.series) if obey else None
        self.simulator = Simulator(plant, sensors, Constant(0.0), (), commands, balancer)
        self.engine, self.snapshot = self._engine(), None
        self.soc, self.raised = Score(), {}
        """`raised` has the hour at which each (code, cell) was first seen."""
        self.balanced_ah = 0.0

    def _engine(self):
        rows = self.simulator.sensors.temperature_rows
        layout = SensorLayout(rows, pack_voltage=True, key=True, bleeding=True)
        model, series = self.plant.model, self.plant.series
        return Engine("bench", model, series, layout, self._settings, stale_after_s=self._stale_after_s)

    def tick(self):
        simulator = self.simulator
        batch = measurements(simulator.advance(self.tick_s))
        self.balanced_ah += np.count_nonzero(simulator.actions) * simulator.balancer.current_a * self.tick_s / 3600
        self.snapshot = snapshot = self.engine.step(batch, simulator.time_s, EPOCH + simulator.time_s)
        for frame in self._transmitter.frames(snapshot):
            simulator.commands.hear(frame, simulator.time_s)
        self.soc.add(snapshot.cells.soc, snapshot.cells.soc_bound, self.plant.soc)
        for fault in snapshot.faults:
            self.raised.setdefault((fault.code, fault.cell), round(simulator.time_s / 3600, 2))
        return snapshot

    def run(self, load, duration_s, until=lambda: False):
        """Connect a load, or a constant current, for this long at most."""
        self.simulator.load = load if callable(load) else Constant(load)
        for _ in range(round(duration_s / self.tick_s)):
            self.tick()
            if until():
                break

    def down_to(self, soc, load):
        """Until the emptiest cell is there."""
        self.run(load, 12 * 3600, lambda: self.plant.soc.min() <= soc)

    def up_to(self, soc, load):
        """Until the fullest cell is there, or the current has tapered to C/30."""
        least_a = self.plant.model.capacity_ah / 30
        self.run(load, 12 * 3600, lambda: self.plant.soc.max() >= soc or -self.simulator.current_a < least_a)

    def _restart(self, checkpoint):
        self.engine, now_s = self._engine(), self.simulator.time_s
        self.engine.restore(Checkpoint.from_dict(json.loads(json.dumps(checkpoint.to_dict()))), now_s, EPOCH + now_s)
        self.tick()

    def key_off(self, duration_s):
        """Stop the load, save, let time pass unseen, and start a new engine from what was saved."""
        self.run(0.0, self.tick_s)
        checkpoint = self.engine.checkpoint(final=True)
        self.simulator.park(duration_s)
        self._restart(checkpoint)

    def twin(self):
        """A copy with an empty record, to go on from here without changing this one."""
        other = copy.copy(self)
        other.simulator = copy.deepcopy(self.simulator)
        other.plant, other.soc, other.raised = other.simulator.plant, Score(), {}
        other._restart(self.engine.checkpoint())
        return other
