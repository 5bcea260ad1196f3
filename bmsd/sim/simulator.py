"""A pack, its load and its sensors, moved on together. It reads no clock and touches no bus."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bmsd.base.arrays import Floats, Ints
from bmsd.cell import CellModel
from bmsd.sim.commands import Commands
from bmsd.sim.injection import Injection, Injector
from bmsd.sim.loads import Load, protected, rated_v
from bmsd.sim.plant import Plant
from bmsd.sim.sensors import Reports, Sensors

BALANCER_C_RATE = 0.01
"""Where the config states no balancer current."""


@dataclass(frozen=True, slots=True)
class Balancer:
    current_a: float
    shuffle_efficiency: float | None = None
    """Set where charge moves between a cell and the string. Else bucking makes heat, and boosting has a supply."""

    @classmethod
    def sized(cls, model: CellModel, current_a: float | None = None, shuffle_efficiency: float | None = None) -> Self:
        return cls(current_a or BALANCER_C_RATE * model.capacity_ah, shuffle_efficiency)

    def currents_a(self, actions: Ints) -> Floats:
        """The extra discharge of each cell, for actions of 1 (buck), -1 (boost) and 0."""
        amps = self.current_a * actions.astype(np.float64)
        if self.shuffle_efficiency is not None:
            amps -= np.where(amps > 0, amps * self.shuffle_efficiency, amps / self.shuffle_efficiency).mean()
        return amps


class Simulator:
    """With `commands` the load and the balancers obey CAN out; until it is heard, nothing flows."""

    def __init__(
        self,
        plant: Plant,
        sensors: Sensors,
        load: Load,
        injections: Sequence[Injection] = (),
        commands: Commands | None = None,
        balancer: Balancer | None = None,
    ) -> None:
        self.plant, self.sensors, self.load, self.commands = plant, sensors, load, commands
        self.balancer = balancer or Balancer.sized(plant.model)
        self.window_v = rated_v(plant.model)
        """The load keeps every cell inside this by itself."""
        self.time_s = self.current_a = 0.0
        self.voltage_v = plant.preview(np.zeros(1), 0.0)[0]
        self.actions = np.zeros(plant.series, np.int64)
        """What each cell's balancer is doing: 1 buck, -1 boost, else 0."""
        self._injectors = [Injector(each, plant, sensors) for each in injections]

    def advance(self, duration_s: float) -> Reports:
        """Run for the nearest whole number of steps. The load decides once for them all, so keep it within a minute."""
        plant, step_s = self.plant, self.sensors.step_s
        time_s = self.time_s + step_s * np.arange(1, max(round(duration_s / step_s), 1) + 1)
        demand_a = self.load(time_s, plant, self.current_a)
        if self.commands is not None:
            demand_a = self.commands.limited(demand_a, self.time_s, float(self.voltage_v.sum()))
            self.actions = self.commands.balancing(self.time_s)
        balance_a = self.balancer.currents_a(self.actions)
        current_a = protected(plant, demand_a, step_s, balance_a, self.window_v)
        for injector in self._injectors:
            injector.disturb(time_s, current_a)
        voltage_v = plant.run(current_a, step_s, balance_a)
        for injector in self._injectors:
            injector.distort(voltage_v)
        reports = self.sensors.read(time_s, current_a, voltage_v, plant.temperature_c, self.actions > 0)
        for injector in self._injectors:
            injector.corrupt(reports)
        self.time_s, self.current_a, self.voltage_v = float(time_s[-1]), float(current_a[-1]), voltage_v[-1]
        return reports

    def park(self, duration_s: float) -> None:
        """Let time pass with everything switched off."""
        self.plant.rest(duration_s)
        self.time_s, self.current_a = self.time_s + duration_s, 0.0
