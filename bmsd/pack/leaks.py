"""Find a cell that loses charge faster than the others, over days and across key-offs.

Against the median cell, a healthy cell's SOC is a straight function of the pack's SOC, whose slope is the difference
in capacity. A leak adds a slope in time. One small Kalman filter for each cell tells the two apart.
"""

import math
from typing import Any

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.cell.equations import HOUR_S
from bmsd.pack.intake import Intake

_DAY_S = 24 * HOUR_S
_SAMPLE_S = 600.0
# The states: SOC above the median cell's, at half charge; its change with the pack's SOC; and its loss in a day.
_OFFSET, _SLOPE, _LEAK = range(3)
_PRIOR_SIGMA = np.array([0.3, 0.15, 0.2])
_DRIFT_SIGMA_A_DAY = np.array([0.001, 0.001, 0.004])
# A sample is off by this share of the SOC bound, and samples closer together than this share one error.
_OWN_SHARE, _SHARED_S = 0.4, HOUR_S
_SIGMAS = 3.0


class Leaks:
    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._state = np.zeros((intake.cells, 3))
        self._covariance = np.tile(np.diag(_PRIOR_SIGMA**2), (intake.cells, 1, 1))
        self._sampled_s = self._counted_s = math.nan
        self._unsampled_s = 0.0
        """The time since the last sample that passed in an earlier run."""
        self._bled_ah = intake.balancer.drawn_ah
        self._awake_s = -math.inf
        self._excess = np.full(intake.cells, math.nan)

    def reset_cell(self, row: int) -> None:
        self._state[row], self._covariance[row], self._excess[row] = 0.0, np.diag(_PRIOR_SIGMA**2), math.nan

    def excess_percent_a_day(self, now_s: float) -> Floats:
        """The least that each cell loses beyond the median cell. Call it while every estimate is fresh."""
        intake = self._intake
        self._counted_s = now_s
        if self._awake_s != intake.awake_s:
            self._awake_s, off_s = intake.awake_s, 0.0 if intake.restart is None else intake.restart.off_s
            first = math.isnan(self._sampled_s)
            if first:
                self._sampled_s = now_s - (off_s or 0.0) - self._unsampled_s
            # A pack that was swapped, or charged elsewhere, has other differences between its cells.
            if (first and off_s is None) or intake.estimator.contradicted.mean() > 0.5:
                self._covariance[:, _OFFSET, _OFFSET] += _PRIOR_SIGMA[_OFFSET] ** 2
        # Just after a start the filters have not yet settled.
        if now_s - self._sampled_s >= _SAMPLE_S and now_s - intake.awake_s >= _SAMPLE_S / 10:
            self._sample(now_s - self._sampled_s)
            self._sampled_s = now_s
        return self._excess

    def _sample(self, dt_s: float) -> None:
        estimator, state, days = self._intake.estimator, self._state, dt_s / _DAY_S
        step = np.eye(3)
        step[_OFFSET, _LEAK] = -days
        bled = self._bled_ah / estimator.capacity_ah
        state[:] = state @ step.T
        state[:, _OFFSET] -= bled - np.median(bled)
        self._bled_ah[:] = 0.0
        covariance = step @ (self._covariance + np.diag(_DRIFT_SIGMA_A_DAY**2 * days)) @ step.T

        median = float(np.median(estimator.soc))
        seen = np.array([1.0, median - 0.5, 0.0])
        noise = (_OWN_SHARE * estimator.soc_bound) ** 2 * max(_SHARED_S / dt_s, 1.0) + 1e-8
        gain = covariance @ seen
        whole = gain @ seen + noise
        state += gain * ((estimator.soc - median - state @ seen) / whole)[:, None]
        covariance -= gain[:, :, None] * gain[:, None, :] / whole[:, None, None]
        self._covariance = (covariance + covariance.transpose(0, 2, 1)) / 2

        sigma = np.sqrt(np.maximum(covariance[:, _LEAK, _LEAK], 0.0))
        self._excess = 100 * (state[:, _LEAK] - _SIGMAS * sigma)
        if not self._intake.balancer.counted:
            # A balancer that nobody counts looks like a leak, but it stops before its cell is the pack's lowest.
            self._excess[estimator.soc > np.quantile(estimator.soc, 0.1)] = math.nan

    def save(self) -> dict[str, Any]:
        sampled = not math.isnan(self._sampled_s)
        return {
            "state": self._state.tolist(),
            "covariance": self._covariance.tolist(),
            "bled_ah": self._bled_ah.tolist(),
            "unsampled_s": self._counted_s - self._sampled_s if sampled else self._unsampled_s,
        }

    def restore(self, data: dict[str, Any] | None) -> None:
        """What does not fit is left out: it is learnt again within days."""
        try:
            saved = [np.array((data or {})[name], float) for name in ("state", "covariance", "bled_ah", "unsampled_s")]
        except (KeyError, TypeError, ValueError):
            return
        shapes = [self._state.shape, self._covariance.shape, self._bled_ah.shape, ()]
        if [each.shape for each in saved] == shapes and all(np.isfinite(each).all() for each in saved):
            self._state, self._covariance, self._bled_ah[:] = saved[:3]
            self._unsampled_s = float(saved[3])
