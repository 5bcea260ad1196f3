"""Limits for a cell that is worse than its filter knows, taken from its own reading."""

import math

import numpy as np

from bmsd.base.arrays import Bools
from bmsd.pack.intake import Intake
from bmsd.pack.live import Live

# A reading counts as far off from this share of the rating, which is the most that the outlook allows for, plus this
# share of the recent load's drop, which a reading that is skewed against the current can miss.
_FAR_OFF, _LOAD_DOUBT = 0.03, 0.5
# Sound cells of one pack stay below this ratio of resistance.
_HIGH_RATIO = 1.5
# Each test lets go well inside its threshold, so that noise does not switch a limit.
_NEAR_AGAIN, _USUAL_RATIO = 0.015, 1.3
# The ratio is a mean over old steps too, so a new excess is larger than it shows. And the model has its own error.
_EXCESS_MARGIN, _MODEL_MARGIN = 1.5, 1.15
# A cold cell goes on polarising under a steady load, so it is stopped this share of the rating short of it.
_COLD_RESERVE = 0.02


class Misfits:
    """Cells with a reading far on the unsafe side of the filter's, a high resistance, or a lone cold thermistor."""

    def __init__(self, intake: Intake, horizons_s: tuple[float, ...], rating_v: float, charging: bool) -> None:
        self._intake, self._horizons_s, self._rating_v = intake, horizons_s, rating_v
        self._charging, self._way = charging, -1.0 if charging else 1.0
        self._far: Bools = np.zeros(intake.cells, np.bool_)
        self._resistive: Bools = np.zeros(intake.cells, np.bool_)

    def peaks(self, now: Live) -> list[tuple[float, int]]:
        """By horizon: the lowest current that takes such a cell from its reading to the rating, and its row."""
        screen, estimator, way = self._intake.screen, self._intake.estimator, self._way
        off_v = np.fmax(-way * estimator.residual_v, way * (screen.accepted_v() - now.voltage_v))
        self._far &= off_v > _NEAR_AGAIN * self._rating_v
        if (far := off_v > _FAR_OFF * self._rating_v).any():
            self._far |= far & (off_v > _FAR_OFF * self._rating_v + _LOAD_DOUBT * screen.recent_polarisation_v())
        ratios, cold_c = screen.last_ratios, now.temperatures.lone_cold_c
        self._resistive = ratios > np.where(self._resistive, _USUAL_RATIO, _HIGH_RATIO)
        rows = np.flatnonzero(self._far | self._resistive | (cold_c == cold_c))
        if not len(rows):
            return [(math.inf, 0)] * len(self._horizons_s)

        soc, temperature_c = np.clip(estimator.soc[rows], 0.0, 1.0), estimator.temperature_c[rows]
        load_a = way * np.array([screen.load_at_reading(row)[0] for row in rows.tolist()])
        room_v = way * (now.voltage_v[rows] - self._rating_v)
        room_v -= np.where(np.isnan(cold_c[rows]), 0.0, _COLD_RESERVE * self._rating_v)
        ratio = 1 + _EXCESS_MARGIN * np.maximum(ratios[rows] - 1, 0.0)
        peaks = []
        for horizon_s in self._horizons_s:
            usual_ohm, cold_ohm = (
                self._intake.model.pulse_resistance_ohm(soc, each_c, horizon_s, self._charging)
                for each_c in (temperature_c, np.fmin(temperature_c, cold_c[rows]))
            )
            peak_a = load_a + room_v / np.fmax(_MODEL_MARGIN * np.maximum(usual_ohm * ratio, cold_ohm), 1e-9)
            peak_a = np.where(peak_a > 0, peak_a, 0.0)
            peaks.append((float(peak_a.min()), int(rows[peak_a.argmin()])))
        return peaks
