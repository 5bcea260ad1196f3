"""Equalization by charge headroom (Plett 2004, part 3, section 5, with its first two steps put right).

A string is balanced once its smallest cell limits both ends. Every other cell may then lie anywhere in the slack
that its larger capacity gives it, so only the charge outside that slack is moved.
"""

import math

import numpy as np

from bmsd.base.arrays import Bools, Floats
from bmsd.cell.equations import HOUR_S
from bmsd.pack.faults import FaultBoard
from bmsd.pack.headroom import Headroom, OcvCurve, SocWindow, headroom_ah
from bmsd.pack.intake import Intake
from bmsd.pack.live import Live
from bmsd.pack.settings import EqualizationSettings
from bmsd.pack.snapshot import Equalization, Target

_PLAN_EVERY_S = 1.0
_BISECTIONS = 24
# A cell becomes a target above its band, and stays one down to this share of it, so that noise does not switch it.
_STOP_SHARE = 0.5
# The model's error and the current sensor's offset are the same in every cell, and cancel in a difference. This
# share of a cell's SOC bound is taken to be its own.
_OWN_SHARE = 0.3
# Under load, this share of the polarisation may differ between cells without their filters knowing.
_LOAD_SHARE = 0.05
_SUSPECT = ("voltage_stuck", "voltage_impossible", "sense_wire", "resistance_outlier", "self_discharge_outlier")
_NO_TEMPERATURE = ("temperature_silent", "temperature_impossible", "temperature_stuck")


def needs_ah(room: Headroom, hardware: str, efficiency: float) -> Floats:
    """The charge to take from each cell; negative where it is to be given."""
    window_ah = room.discharge + room.charge
    slack_ah = window_ah - window_ah.min()

    def at(level_ah: float) -> Floats:
        """For the smallest cell to end with `level_ah` to give."""
        return np.asarray(room.discharge - np.clip(room.discharge, level_ah, level_ah + slack_ah))

    low_ah, high_ah = float(room.discharge.min()), float((room.discharge - slack_ah).max())
    if hardware == "passive":
        return at(low_ah)
    if hardware == "boost":
        return at(high_ah)
    for _ in range(_BISECTIONS):
        needs = at(level_ah := (low_ah + high_ah) / 2)
        spare = efficiency * needs[needs > 0].sum() + needs[needs < 0].sum() > 0
        low_ah, high_ah = (level_ah, high_ah) if spare else (low_ah, level_ah)
    return needs


class Equalizer:
    def __init__(self, intake: Intake, settings: EqualizationSettings, window: SocWindow, curve: OcvCurve) -> None:
        self._intake, self._settings, self._window, self._curve = intake, settings, window, curve
        self._way = np.zeros(intake.cells)
        """By cell: 1 while it is to be bucked, -1 while it is to be boosted."""
        self._plan = Equalization(False, "", ())
        self._planned_s = -math.inf
        self._faults: object = None

    def bleed_a(self, now_s: float) -> Floats | None:
        """The balancer's current out of each cell, as far as it is known. A report counts before a command."""
        settings, reports = self._settings, self._intake.sensors.bleeding
        reported = bool(reports.heard_s.max() > -math.inf)
        if settings.current_a is None or not (reported or settings.commanded):
            return None
        way = self._way if settings.commanded and self._plan.active else np.zeros_like(self._way)
        if reported:
            way = np.where(reports.since(now_s - self._intake.stale_after_s) > 0.5, 1.0, np.minimum(way, 0.0))
        return way * settings.current_a

    def plan(self, now: Live, closed: str | None, board: FaultBoard) -> Equalization:
        """`closed` is the status, where the estimates are not to be acted on."""
        reason = None
        if self._settings.hardware == "none":
            reason = "there is no balancer"
        elif not self._intake.layout.cell_voltages:
            reason = "the cells' own voltages are not measured"
        elif closed:
            reason = f"the pack is {closed}"
        elif fault := board.stopping_equalization:
            reason = f"stopped by the fault {fault.code}"
        if reason:
            self._plan, self._planned_s = Equalization(False, reason, ()), -math.inf
        elif not 0 <= now.now_s - self._planned_s < _PLAN_EVERY_S or board.faults is not self._faults:
            self._plan, self._planned_s, self._faults = self._new_plan(now, board), now.now_s, board.faults
        return self._plan

    def _band_ah(self, reference: int) -> Floats:
        """How far each cell's charge may seem to be from the reference cell's when it is not."""
        estimator, screen = self._intake.estimator, self._intake.screen
        spread_v = self._settings.voltage_mismatch * screen.mid_v + _LOAD_SHARE * screen.recent_polarisation_v()
        by_voltage = self._curve.soc_spread(estimator.soc, spread_v)
        own = np.clip(by_voltage, _OWN_SHARE * estimator.soc_bound, estimator.soc_bound) * estimator.capacity_ah
        return np.asarray(np.hypot(own, own[reference]))

    def _barred(self, now: Live, board: FaultBoard, way: Floats) -> Bools:
        settings, estimator, ratings = self._settings, self._intake.estimator, self._intake.model.ratings
        hottest_c = self._intake.sensors.temperature.highest_by_cell(now.sensor_c)
        unmeasured = np.isnan(hottest_c)
        hottest_c[unmeasured] = now.hottest_c
        barred = board.cells_with(*_SUSPECT, *_NO_TEMPERATURE) | (hottest_c > settings.temperature_max_c)
        if any(map(board.stands, _NO_TEMPERATURE)):
            barred |= unmeasured
        low = (estimator.soc < settings.bleed_soc_min) | (now.voltage_v <= (ratings.voltage_min_v or 0.0))
        full = (estimator.soc >= self._window.high) | (now.voltage_v >= (ratings.voltage_max_v or math.inf))
        if ratings.charge_temperature_min_c is not None:
            full |= np.where(unmeasured, now.coldest_c, now.temperature_c) < ratings.charge_temperature_min_c
        if ratings.charge_temperature_max_c is not None:
            full |= hottest_c > ratings.charge_temperature_max_c
        return np.asarray(barred | np.where(way > 0, low, full))

    def _new_plan(self, now: Live, board: FaultBoard) -> Equalization:
        settings, estimator = self._settings, self._intake.estimator
        room = headroom_ah(estimator.soc, estimator.capacity_ah, self._window)
        emptiest, fullest = int(room.discharge.argmin()), int(room.charge.argmin())
        if emptiest == fullest:
            self._way[:] = 0.0
            return Equalization(False, f"cell {emptiest + 1} limits both ends, so nothing can be gained", ())
        needs = needs_ah(room, settings.hardware, settings.efficiency)
        way = np.sign(needs)
        band_ah = np.where(way > 0, self._band_ah(emptiest), self._band_ah(fullest))
        if settings.hardware == "shuffle":
            # Both ends move, so each need go half the way.
            band_ah /= 2
        wanted = abs(needs) > band_ah * np.where(way == self._way, _STOP_SHARE, 1.0)
        if not wanted.any():
            self._way[:] = 0.0
            return Equalization(False, "the differences are inside their uncertainty", ())
        allowed = (way != 0) & ~self._barred(now, board, way)
        chosen = wanted & allowed
        if settings.hardware == "shuffle":
            chosen = _paired(chosen, allowed, needs)
        self._way = way * chosen
        if not chosen.any():
            return Equalization(False, "the cells that need it are too low, full, hot, cold or suspect", ())
        rows = np.flatnonzero(chosen)
        rows = rows[np.argsort(-abs(needs[rows]), kind="stable")]
        per_ah = None if settings.current_a is None else HOUR_S / settings.current_a
        targets = tuple(
            Target(row + 1, "buck" if ah > 0 else "boost", abs(ah), rank, None if per_ah is None else abs(ah) * per_ah)
            for rank, (row, ah) in enumerate(zip(rows.tolist(), needs[rows].tolist(), strict=True), 1)
        )
        return Equalization(True, f"cell {emptiest + 1} ends the discharge and cell {fullest + 1} the charge", targets)


def _paired(chosen: Bools, allowed: Bools, needs: Floats) -> Bools:
    """Shuffled charge must come from a cell and go to one, even where one side's needs are too small to count."""
    for side in (needs > 0, needs < 0):
        if chosen.any() and not (chosen & side).any():
            chosen = chosen | (allowed & side)
    return chosen if (chosen & (needs > 0)).any() and (chosen & (needs < 0)).any() else np.zeros_like(chosen)
