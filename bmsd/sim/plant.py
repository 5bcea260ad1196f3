"""The true cells of a simulated string. On purpose, they follow the model that the filters are given only roughly."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bmsd.base.arrays import Floats
from bmsd.cell import CellModel, layout
from bmsd.cell.circuit import TableCircuit
from bmsd.cell.tabulate import branch_column, resistance_columns

HOUR_S = 3600.0
DAY_S = 24 * HOUR_S
MONTH_S = 30 * DAY_S

# How the plant departs from the model: about what a fit gets wrong on another cell of the same make.
OCV_RIPPLE = 0.0008  # of the voltage: 3 mV for lithium
RESISTANCE_RIPPLE = 0.08  # over SOC
RESISTANCE_PER_C = 0.003  # more in the cold than the model says, and less in the heat
TIME_CONSTANT_SCALE = 1.3
HYSTERESIS_SCALE, HYSTERESIS_RATE_SCALE = 1.2, 0.7

HEAT_CAPACITY_J_PER_K_WH = 4.5  # 1 J/(g K) at 220 Wh/kg
COOLING_S = 500.0

# Lead-acid stores no faster than would fill it in this time. The rest makes gas, at a Tafel overpotential
# (120 mV a decade for each 2 V) that holds a full battery at its float voltage with about C/300.
ACCEPTANCE_S = 1500.0
TAFEL_SLOPE, GASSING_C_RATE, GASSING_LAG_S = 0.024, 1 / 3600, 30.0


@dataclass(frozen=True, slots=True)
class Spread:
    """From the lowest cell to the highest."""

    soc: float = 0.04
    capacity: float = 0.04
    resistance: float = 0.2
    temperature_c: float = 5.0
    self_discharge: float = 0.6


def _unlike(tables: layout.Tables) -> layout.Tables:
    values, soc = tables.values.copy(), np.clip(tables.soc, 0, 1)
    rippled_v = values[:, :, layout.OCV] * (1 + OCV_RIPPLE * np.sin(3 * math.pi * soc))
    values[:, :, layout.OCV] = np.maximum.accumulate(rippled_v, axis=1)
    by_temperature = np.exp(RESISTANCE_PER_C * (25 - tables.temperature_c))
    by_soc = 1 + RESISTANCE_RIPPLE * np.sin(2 * math.pi * soc)
    values[:, :, resistance_columns(tables.branches)] *= np.outer(by_temperature, by_soc)[:, :, None]
    values[:, :, [branch_column(k, layout.TIME_CONSTANT) for k in range(tables.branches)]] *= TIME_CONSTANT_SCALE
    values[:, :, layout.HYSTERESIS_V] *= HYSTERESIS_SCALE
    return tables._replace(values=values, hysteresis_rate=HYSTERESIS_RATE_SCALE * tables.hysteresis_rate)


class Plant:
    """Cells that differ, warm up and leak. Each public array has a row for each cell, and may be written."""

    def __init__(
        self,
        model: CellModel,
        series: int,
        soc: float = 0.8,
        spread: Spread | None = None,
        ambient_c: float = 25.0,
        seed: int = 0,
    ) -> None:
        spread, random = spread or Spread(), np.random.default_rng([seed, series])

        def scattered(width: float) -> Floats:
            return np.asarray(random.permutation(np.linspace(-width, width, series) / 2) * (series > 1))

        self.model, self.series, self.ambient_c = model, series, ambient_c
        self._tables = _unlike(model.tables)
        socs = soc + scattered(spread.soc)
        socs += max(-socs.min(), 0.0) - max(socs.max() - 1, 0.0)
        self._circuit = TableCircuit(
            self._tables, socs, 1 + scattered(spread.capacity), 1 + scattered(spread.resistance)
        )
        self.capacity_ah, self.resistance_scale = self._circuit.capacity_ah, self._circuit.resistance_scale
        self.joint_ohm = np.zeros(series)
        self.leak_a = np.zeros(series)
        self.self_discharge_per_month = model.self_discharge_per_month * (1 + scattered(spread.self_discharge))
        # The middle of a pack is cooled least.
        self._warmer_c = spread.temperature_c * (np.sin(math.pi * (np.arange(series) + 0.5) / series) - 2 / math.pi)
        self.temperature_c = ambient_c + self._warmer_c
        self._gas_v = np.zeros(series)
        self._ocv_v = model.ocv_v(self._tables.soc)
        self._mid_v = float(model.ocv_v(0.5))

    @property
    def soc(self) -> Floats:
        return self._circuit.soc

    def resistance_ohm(self) -> Floats:
        """Each cell's true 10 s discharge resistance, at 50 % SOC and 25 C."""
        probe, amps = TableCircuit(self._tables, 0.5), self.model.capacity_ah
        probe.capacity_ah[:] = np.inf
        loaded_v = probe.step(amps, 10.0, 25.0)
        probe.state[:, layout.BRANCH :] = 0.0
        return np.asarray((probe.step(0.0, 0.0, 25.0) - loaded_v) / amps * self.resistance_scale + self.joint_ohm)

    def usable_ah(self) -> float:
        """What the string can give before a cell is empty, plus what it can take before one is full."""
        return float((self.soc * self.capacity_ah).min() + ((1 - self.soc) * self.capacity_ah).min())

    def pack_soc(self) -> float:
        """The share of `usable_ah` that it can give."""
        return float((self.soc * self.capacity_ah).min()) / self.usable_ah()

    def preview(self, current_a: Floats, step_s: float, balance_a: ArrayLike = 0.0) -> Floats:
        """What `run` would return. Changes nothing."""
        changed = self._circuit.state, self._circuit.sign, self._gas_v
        before = [each.copy() for each in changed]
        voltage_v = self._respond(current_a, step_s, balance_a)
        for each, old in zip(changed, before, strict=True):
            each[:] = old
        return voltage_v

    def run(self, current_a: Floats, step_s: float, balance_a: ArrayLike = 0.0) -> Floats:
        """Voltages by step and cell, each at the end of its step. Temperature moves once, so keep a run short."""
        duration_s = step_s * len(current_a)
        voltage_v = self._respond(current_a, step_s, balance_a)
        lost_v = np.interp(self.soc, self._tables.soc, self._ocv_v) - voltage_v
        heat_w = np.maximum(current_a @ lost_v, 0.0) / len(current_a)
        rise_c = heat_w * COOLING_S / (HEAT_CAPACITY_J_PER_K_WH * self._mid_v * self.model.capacity_ah)
        settled_c = self.ambient_c + self._warmer_c + rise_c
        self.temperature_c += (settled_c - self.temperature_c) * -math.expm1(-duration_s / COOLING_S)
        kept = (1 - self.self_discharge_per_month) ** (duration_s / MONTH_S)
        self.soc[:] = self.soc * kept - self.leak_a * (self.soc > 0) * duration_s / HOUR_S / self.capacity_ah
        return voltage_v

    def rest(self, duration_s: float) -> None:
        self.run(np.zeros(1), duration_s)

    def _respond(self, current_a: Floats, step_s: float, balance_a: ArrayLike) -> Floats:
        amps = current_a[:, None] + np.asarray(balance_a, dtype=float)
        joints_v = current_a[:, None] * self.joint_ohm
        if self.model.chemistry != "lead-acid":
            return self._circuit.run(amps, step_s, self.temperature_c) - joints_v
        room_as = np.maximum(1 - self.soc, 0.0) * self.capacity_ah * HOUR_S
        stored_a = np.maximum(amps, -room_as / max(ACCEPTANCE_S, step_s * len(current_a)))
        gas_v = TAFEL_SLOPE * self._mid_v * np.log1p((stored_a - amps) / (GASSING_C_RATE * self.model.capacity_ah))
        # A first-order lag, summed in doubling strides, since a loop over the steps would cost more than the cells do.
        kept, stride = math.exp(-step_s / GASSING_LAG_S), 1
        gas_v = np.vstack((self._gas_v, (1 - kept) * gas_v))
        while stride < len(gas_v):
            gas_v[stride:] += kept**stride * gas_v[:-stride]
            stride *= 2
        self._gas_v[:] = gas_v[-1]
        return np.asarray(self._circuit.run(stored_a, step_s, self.temperature_c) + gas_v[1:] - joints_v)
