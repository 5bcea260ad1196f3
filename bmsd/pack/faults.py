"""Raise, release and latch faults by the table."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from bmsd.base.arrays import Bools, Floats
from bmsd.base.errors import InputError
from bmsd.base.schema import nearest
from bmsd.pack.fault_table import NOTICES, PACK_WIDE, FaultRule
from bmsd.pack.snapshot import Fault

Acknowledged = Literal["cleared", "active", "absent"]

_RANK = {"critical": 0, "error": 1, "warning": 2}
# Steps of a tenth of a second add up to a little less than the delay that they span.
_ROUNDING_S = 1e-6
# An over-voltage that comes in pulses adds up: between them its delay runs back at this share of the pace.
_RUNS_BACK = 0.25


class Factor(NamedTuple):
    """The share of a limit that the faults leave, and the cell of the one that sets it."""

    share: float = 1.0
    cell: int | None = None


class FaultBoard:
    """One measure for each rule and cell. Column 0 is the pack's own; column n is cell n's.

    A measure of NaN is unknown: it neither raises a fault nor releases one.
    """

    def __init__(self, rules: Mapping[str, FaultRule], cells: int, named: bool) -> None:
        """`named` is false in the average-cell mode, where no fault names a cell."""
        self._rules, self._named = list(rules.values()), named
        self._index = {code: k for k, code in enumerate(rules)}
        self._threshold, self._release, self._delay_s = (
            np.array([[getattr(rule, name)] for rule in self._rules]) for name in ("threshold", "release", "delay_s")
        )
        self._latches = np.array([[rule.latches] for rule in self._rules])
        self._measure = np.full((len(rules), cells + 1), math.nan)
        self._above_s = np.full_like(self._measure, math.inf)
        self._active = np.zeros(self._measure.shape, np.bool_)
        self._timing, self._judged_s = False, -math.inf
        self.voltage_read_s: Floats = np.full(cells, math.inf)
        """The time of each cell's last voltage."""
        self._standing: dict[tuple[int, int], Fault] = {}
        self._messages: dict[str, str] = {}
        self._summarise()

    def set_pack(self, code: str, measure: float) -> None:
        self._measure[self._index[code], 0] = measure

    def set_cells(self, code: str, measure: Floats | Bools | float) -> None:
        self._measure[self._index[code], 1:] = measure

    def set_external(self, code: str, active: bool, message: str) -> None:
        k = self._known(code)
        self._measure[k, 0] = active
        if active and message and self._messages.get(code) != message:
            self._messages[code] = message
            if (k, 0) in self._standing:
                self._standing[k, 0] = replace(self._standing[k, 0], message=message)
                self._summarise()

    def stands(self, code: str) -> bool:
        return code in self._codes

    def judge(self, now_s: float, unix_time: float) -> None:
        above = self._measure > self._threshold
        if not (above.any() or self._timing or self._standing):
            return
        k, dt_s, self._judged_s = self._index["over_voltage"], max(now_s - self._judged_s, 0.0), now_s
        paused_s = np.maximum(self._above_s[k] + dt_s, now_s - self._delay_s[k]) + _RUNS_BACK * dt_s
        self._above_s = np.where(above, np.minimum(self._above_s, now_s), math.inf)
        np.copyto(self._above_s[k], paused_s, where=~above[k] & (paused_s < now_s))
        self._timing = bool((self._above_s < math.inf).any())
        raised = above & (now_s - self._above_s >= self._delay_s - _ROUNDING_S) & ~self._active
        if self._delay_s[k] > 0:
            # A slow board's reading stands for longer than the delay, and one glitch must not latch.
            raised[k, 1:] &= self.voltage_read_s > self._above_s[k, 1:] + self._delay_s[k] / 2
        released = self._active & (self._measure <= self._release) & ~self._latches
        if not (raised.any() or released.any()):
            return
        for k, n in np.argwhere(raised).tolist():
            rule = self._rules[k]
            message = self._messages.get(rule.code) or rule.message.format(self._measure[k, n])
            cell = n if n and self._named else None
            self._standing[k, n] = Fault(rule.code, rule.severity, cell, unix_time, rule.latches, message)
        for k, n in np.argwhere(released).tolist():
            del self._standing[k, n]
        self._summarise()

    def acknowledge(self, code: str) -> Acknowledged:
        k = self._known(code)
        rule, places = self._rules[k], [place for place in self._standing if place[0] == k]
        if not places:
            return "absent"
        if code in NOTICES:
            self._measure[k] = math.nan
        # A latched fault needs proof that its cause is gone. Another only needs no proof that it is still there.
        gone = self._measure <= rule.release if rule.latches else ~(self._measure > rule.release)
        self._drop(place for place in places if gone[place])
        return "active" if self.stands(code) else "cleared"

    def reset_cell(self, cell: int, shares_thermistor: bool = False) -> None:
        """The faults of a thermistor that other cells share are theirs too, and stay."""
        own = [k for code, k in self._index.items() if not (shares_thermistor and "temperature" in code)]
        self._measure[own, cell], self._above_s[own, cell] = math.nan, math.inf
        self._drop([(k, n) for k, n in self._standing if n == cell and k in own])

    def restore(self, faults: Iterable[Fault]) -> None:
        """Take over the latched faults of an earlier run, unless the config has since switched them off."""
        for fault in faults:
            k, n = self._index.get(fault.code), fault.cell or 0
            if k is None or not 0 <= n < self._measure.shape[1]:
                continue
            rule = self._rules[k]
            if rule.latches and rule.threshold < math.inf:
                place = k, n or int(fault.code not in PACK_WIDE and not self._named)
                self._standing[place] = replace(fault, severity=rule.severity)
        self._summarise()

    def _known(self, code: str) -> int:
        if code not in self._index:
            guess = nearest(code, self._index)
            cure = f"did you mean {guess}?" if guess else f"the codes are {', '.join(self._index)}."
            raise InputError(f"there is no fault {code}; {cure}")
        return self._index[code]

    def _drop(self, places: Iterable[tuple[int, int]]) -> None:
        for place in places:
            del self._standing[place]
        self._summarise()

    def _summarise(self) -> None:
        places = sorted(self._standing, key=lambda place: (_RANK[self._rules[place[0]].severity], place))
        self.faults = tuple(self._standing[place] for place in places)
        """The gravest first."""
        self._codes = {fault.code for fault in self.faults}
        self._active[:] = False
        self.discharge = self.charge = Factor()
        self.degrading: Fault | None = None
        self.stopping_equalization: Fault | None = None
        for place, fault in zip(places, self.faults, strict=True):
            rule = self._rules[place[0]]
            self._active[place] = True
            if rule.discharge_factor < self.discharge.share:
                self.discharge = Factor(rule.discharge_factor, fault.cell)
            if rule.charge_factor < self.charge.share:
                self.charge = Factor(rule.charge_factor, fault.cell)
            if rule.code not in NOTICES:
                self.degrading = self.degrading or fault
            if rule.stops_equalization:
                self.stopping_equalization = self.stopping_equalization or fault

    def cells_with(self, *codes: str) -> Bools:
        """Whether each cell has one of these faults, or is on its way to one."""
        rows = [self._index[code] for code in codes]
        return np.asarray((self._active[rows, 1:] | (self._above_s[rows, 1:] < math.inf)).any(axis=0))
