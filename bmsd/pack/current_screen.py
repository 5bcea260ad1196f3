"""Tell a stuck current sensor: its value holds to the last digit while the cells' voltages swing."""

import math

from bmsd.base.arrays import Floats
from bmsd.pack.evidence import STUCK_STEP

# A swing is a step away from the voltage of about this long ago, so that the slope of a steady discharge is none.
_ABRUPT_S = 5.0
# Swings further apart than this are not one piece of evidence. From the third on, only a new value clears them.
_FORGET_S, _CERTAIN_SWINGS = 120.0, 3
_DOUBT_S = 20.0


class CurrentScreen:
    def __init__(self, mid_v: float, scan_s: float) -> None:
        """`scan_s` is a time within which every cell reports."""
        self._step_v, self._scan_s = STUCK_STEP * mid_v, scan_s
        self.swings = 0
        self._value_a = math.nan
        self.forget()

    def forget(self) -> None:
        """After a silence, any voltage may follow."""
        self._time_s = self._changed_s = self._swung_s = -math.inf
        self._base_v, self._way = math.nan, 0.0

    @property
    def doubtful(self) -> bool:
        """The voltages just moved and the current did not, so they may not be paired."""
        return self._time_s - self._swung_s < _DOUBT_S

    @property
    def unchanged_s(self) -> float:
        return self._time_s - self._changed_s if self._changed_s > -math.inf else 0.0

    def judge(self, time_s: float, current_a: Floats, voltage_v: float) -> None:
        """`current_a` are the new samples, and `voltage_v` is the median cell's."""
        dt_s, self._time_s = time_s - self._time_s, time_s
        if len(current_a) and (current_a != self._value_a).any():
            self._value_a, self._changed_s = float(current_a[-1]), time_s
            self.swings, self._way, self._swung_s = 0, 0.0, -math.inf
        # A slow board still reports the last change of load.
        if time_s - self._changed_s <= self._scan_s or math.isnan(self._base_v):
            self._base_v = voltage_v
            return
        if self.swings < _CERTAIN_SWINGS and time_s - self._swung_s > _FORGET_S:
            self.swings, self._way = 0, 0.0
        step_v = voltage_v - self._base_v
        if abs(step_v) > self._step_v * max(1.0, dt_s / _ABRUPT_S) and step_v * self._way <= 0:
            self.swings, self._way, self._swung_s = self.swings + 1, math.copysign(1.0, step_v), time_s
            self._base_v = voltage_v
        else:
            self._base_v += step_v * dt_s / (dt_s + _ABRUPT_S)
