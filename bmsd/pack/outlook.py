"""What the cells can carry in one direction, and at what voltage.

Bisection over every cell costs several times as much as the rest of a tick, and its result follows states that move
in seconds. So it is repeated in each tick only while it matters: under a load that is near the limit.
"""

import math

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.pack.intake import Intake
from bmsd.pack.live import Live

# A little under a second, so that a caller that steps once a second always gets a new result.
SURVEY_EVERY_S = 0.95
# A peak current this far above the other limits cannot come down to them before the next survey.
_FAR = 1.3
# A load above this share of the peak current moves it quickly.
_NEAR_LOAD = 0.25
# So does whatever takes this share of the room between a cell's voltage and its rating.
_ROOM_TAKEN = 0.25
# Within this share of a current, the voltage at the horizon is as good as the same.
_SAME_CURRENT = 0.05
# Where the model is poor, as at the knee in the cold, a filter trusts the voltage little and stays off it. What is left
# of its residual after this much smoothing, is taken off the room, between these shares of the rating.
_BIAS_S, _BIAS_NOISE, _BIAS_MOST = 3.0, 0.0005, 0.03


class Bisection:
    """Plett's method: the full model, from each cell's present state."""

    def __init__(self, intake: Intake, horizons_s: tuple[float, ...], rating_v: float, charging: bool) -> None:
        self._intake, self._horizons_s, self._rating_v = intake, horizons_s, rating_v
        self._charging, self._way = charging, -1.0 if charging else 1.0
        self._peaks: list[tuple[float, int]] = []
        self._ends: dict[int, list[tuple[float, float]]] = {}
        self._ceiling_a = self._room_v = self._load_a = 0.0
        self._bias_v, self._edge_v = np.zeros(intake.cells), rating_v
        self.forget()

    def forget(self) -> None:
        self._surveyed_s, self._bias_v[:] = -math.inf, 0.0

    def peaks(self, now: Live, ceiling_a: float, nearest: int, room_v: float) -> list[tuple[float, int]]:
        """By horizon: the lowest cell's peak current, and its row. It is exact up to `ceiling_a`.

        `nearest` is the row of the cell whose voltage is closest to the rating, and `room_v` its distance.
        """
        if (
            not 0 <= now.now_s - self._surveyed_s < SURVEY_EVERY_S
            or ceiling_a > self._ceiling_a
            or room_v < self._room_v
            or self._way * now.current_a > self._load_a
        ):
            self._allow_for_bias(now.now_s, nearest)
            peaks_a = self._survey(_FAR * ceiling_a)
            self._peaks = list(zip(peaks_a.min(axis=1).tolist(), peaks_a.argmin(axis=1).tolist(), strict=True))
            lowest_a = min(self._peaks)[0]
            self._load_a = _NEAR_LOAD * lowest_a if lowest_a < _FAR * ceiling_a else math.inf
            self._surveyed_s, self._ceiling_a = now.now_s, math.sqrt(_FAR) * ceiling_a
            self._room_v, self._ends = room_v - _ROOM_TAKEN * abs(room_v), {}
        return self._peaks

    def voltage_v(self, h: int, current_a: float, exact: bool = False) -> float:
        """The string's voltage at the end of horizon number `h`."""
        ends = self._ends.setdefault(h, [])
        for known_a, voltage_v in reversed(ends):
            if abs(current_a - known_a) <= (0.0 if exact else _SAME_CURRENT) * known_a:
                return voltage_v
        voltage_v = float(self._voltages_v(h, current_a).sum()) * self._intake.series / self._intake.cells
        ends.append((current_a, voltage_v))
        return voltage_v

    def _allow_for_bias(self, now_s: float, row: int) -> None:
        dt_s = min(max(now_s - self._surveyed_s, 0.0), _BIAS_S)
        self._bias_v += dt_s / (dt_s + _BIAS_S) * (self._intake.estimator.residual_v - self._bias_v)
        share = min(max(-self._way * float(self._bias_v[row]) / self._rating_v - _BIAS_NOISE, 0.0), _BIAS_MOST)
        self._edge_v = self._rating_v * (1 + self._way * share)

    def _survey(self, ceiling_a: float) -> Floats:
        peak_current_a = self._intake.estimator.peak_current_a
        if self._load_a == math.inf:
            # As a rule the cells are still far from their rating, and then the longest horizon speaks for all.
            longest_a = peak_current_a(self._horizons_s[-1:], self._edge_v, self._charging, ceiling_a)
            if longest_a.min() >= ceiling_a:
                return np.repeat(longest_a, len(self._horizons_s), axis=0)
        return peak_current_a(self._horizons_s, self._edge_v, self._charging, ceiling_a)

    def _voltages_v(self, h: int, current_a: float) -> Floats:
        return self._intake.estimator.voltage_after_v(self._horizons_s[h], self._way * current_a)


class Hppc(Bisection):
    """The PNGV formula: the OCV behind one resistance for each horizon, with no polarisation and no margin."""

    def _survey(self, ceiling_a: float) -> Floats:
        estimator, model = self._intake.estimator, self._intake.model
        soc, temperature_c = estimator.soc, estimator.temperature_c
        new_ohm = [model.pulse_resistance_ohm(soc, temperature_c, each, self._charging) for each in self._horizons_s]
        self._ocv_v = model.ocv_v(soc, temperature_c)
        self._resistance_ohm = np.array(new_ohm) * estimator.resistance_ohm / self._intake.nominal_resistance_ohm
        return np.asarray(np.maximum(self._way * (self._ocv_v - self._rating_v), 0.0) / self._resistance_ohm)

    def _voltages_v(self, h: int, current_a: float) -> Floats:
        return np.asarray(self._ocv_v - self._way * current_a * self._resistance_ohm[h])
