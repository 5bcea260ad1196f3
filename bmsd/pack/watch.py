"""The measure of each fault. The table holds what is made of them."""

import math

import numpy as np

from bmsd.pack.faults import FaultBoard
from bmsd.pack.intake import Intake
from bmsd.pack.leaks import Leaks
from bmsd.pack.live import Live
from bmsd.pack.screen import middle
from bmsd.pack.sensors import REST_C_RATE, Temperatures
from bmsd.pack.settings import LimitSettings

# What changes slowly is looked at this often.
_SLOW_S = 0.95
# Near empty and full a healthy cell's voltage moves more, and one cell gets there first. Outside this range of SOC the
# steps of load are not used, and above the next they must show this many times more.
_STEPS_SOC = 0.25, 0.97
_NEAR_FULL_SOC, _NEAR_FULL_RATIO = 0.9, 1.3


def _rated(value: float | None) -> float:
    return math.nan if value is None else value


def _least(*values: float | None) -> float:
    return min((value for value in values if value is not None), default=math.nan)


class Watch:
    def __init__(self, intake: Intake, board: FaultBoard, leaks: Leaks, limits: LimitSettings) -> None:
        self._intake, self._board, self._leaks = intake, board, leaks
        ratings = self._ratings = intake.model.ratings
        self._discharge_a = _least(ratings.discharge_current_a, limits.discharge_current_a)
        self._charge_a = _least(ratings.charge_current_a, limits.charge_current_a)
        self._slow_s = -math.inf
        self._temperatures: Temperatures | None = None
        self._charging = False
        self._fullest = 0.0
        sensors = len(intake.layout.temperature_rows)
        self._held_c, self._peers_c = np.full(sensors, math.nan), np.full(sensors, math.nan)
        self._silent = np.zeros(sensors)

    def measure(self, now: Live) -> None:
        self._ratings_kept(now)
        self._temperatures_kept(now)
        self._sensors_heard(now)
        self._sensors_sane(now)
        if now.now_s - self._slow_s >= _SLOW_S or now.now_s < self._slow_s:
            self._slow_s = now.now_s
            self._thermistors_move(now)
            self._cells_alike(now)

    def _ratings_kept(self, now: Live) -> None:
        """On the raw readings, so that nothing that is real is dismissed."""
        board, ratings = self._board, self._ratings
        voltmeters = self._intake.sensors.voltage
        highest_v = np.maximum(np.fmax(voltmeters.pop_highest_v(), now.voltage_v), now.voltage_v)
        board.set_cells("over_voltage", highest_v * (100 / _rated(ratings.voltage_max_v)) - 100)
        board.voltage_read_s = voltmeters.valid_s
        board.set_cells("under_voltage", 100 - now.voltage_v * (100 / _rated(ratings.voltage_min_v)))
        board.set_pack("over_current_discharge", 100 * now.current_a / self._discharge_a - 100)
        board.set_pack("over_current_charge", -100 * now.current_a / self._charge_a - 100)

    def _temperatures_kept(self, now: Live) -> None:
        board, ratings, thermometers = self._board, self._ratings, self._intake.sensors.temperature
        charging = now.current_a < -REST_C_RATE * self._intake.model.capacity_ah
        if now.temperatures is self._temperatures and charging == self._charging:
            return
        self._temperatures, self._charging = now.temperatures, charging
        each_c = now.temperatures.by_sensor_c
        hottest_c, coldest_c = thermometers.at_first_cell(each_c), -thermometers.at_first_cell(-each_c)
        board.set_cells("over_temperature", hottest_c - _rated(ratings.discharge_temperature_max_c))
        board.set_cells("under_temperature", _rated(ratings.discharge_temperature_min_c) - coldest_c)
        low_c, high_c = _rated(ratings.charge_temperature_min_c), _rated(ratings.charge_temperature_max_c)
        board.set_cells("charge_temperature", np.fmax(low_c - coldest_c, hottest_c - high_c) if charging else -math.inf)
        board.set_cells("temperature_impossible", thermometers.at_first_cell(thermometers.impossible))

    def _sensors_heard(self, now: Live) -> None:
        """A sensor is silent while others speak. A bus that falls silent as a whole is one fault, or asleep."""
        board, intake, sensors = self._board, self._intake, self._intake.sensors
        # With the key off, boards may sleep.
        per_s = 0.0 if sensors.key_off_s is not None or intake.heard_s == -math.inf else 1 / intake.stale_after_s
        heard_s, awake_s = (intake.heard_s, intake.listening_s) if per_s else (0.0, 0.0)
        board.set_pack("bus_silent", (now.now_s - heard_s) * per_s if sensors.load_a() else 0.0)
        board.set_pack("current_silent", (heard_s - max(sensors.current.heard_s, awake_s)) * per_s)
        board.set_cells("voltage_silent", (heard_s - np.maximum(sensors.voltage.heard_s, awake_s)) * per_s)
        board.set_pack("overload", now.now_s - intake.dropped_s <= intake.stale_after_s)
        if len(last_s := sensors.temperature.heard_s):
            self._silent = (heard_s - np.maximum(last_s, awake_s)) * per_s
            board.set_pack("temperature_silent", 0.0 if self._miss_thermistors() else (heard_s - awake_s) * per_s)

    def _miss_thermistors(self) -> bool:
        """Returns whether any is fitted."""
        thermometers = self._intake.sensors.temperature
        fitted = thermometers.fitted
        self._board.set_cells("temperature_silent", thermometers.at_first_cell(self._silent * fitted))
        return bool(fitted.any())

    def look_again(self, code: str) -> None:
        """Before an acknowledgement, give up what only memory says: a thermistor was removed, or a wire mended."""
        intake = self._intake
        if code == "temperature_silent":
            intake.sensors.temperature.recall(np.full(len(self._silent), math.nan))
            self._miss_thermistors()
        elif code == "sense_wire" and intake.cells > 2:
            intake.screen.judge_wires_afresh(range(intake.cells - 1))
            self._board.set_cells(code, intake.screen.broken_wires())

    def _sensors_sane(self, now: Live) -> None:
        board, intake, sensors = self._board, self._intake, self._intake.sensors
        board.set_cells("voltage_impossible", sensors.voltage.impossible)
        board.set_pack("current_impossible", sensors.current.impossible)
        counting = now.current_a == now.current_a
        board.set_cells("voltage_stuck", intake.screen.missed_steps())
        board.set_pack("current_stuck", intake.current_screen.swings if counting else math.nan)
        board.set_pack("current_sign", intake.sign_correlation if counting else math.nan)
        board.set_cells("sense_wire", intake.screen.broken_wires())
        if intake.layout.cell_voltages and sensors.pack_voltage.heard_s > -math.inf:
            board.set_pack("pack_voltage_mismatch", self._mismatch(now))

    def _mismatch(self, now: Live) -> float:
        """In percent, less what the load explains: the cells are not read at the same moment as the pack."""
        intake = self._intake
        pack_v, sum_v = intake.sensors.pack_voltage.since(now.now_s - intake.stale_after_s), now.voltage_v.sum()
        if math.isnan(pack_v) and intake.heard_s - intake.listening_s > intake.stale_after_s:
            return 0.0
        return float(100 * (abs(pack_v - sum_v) - intake.screen.skew_v(intake.sensors.pack_voltage.valid_s)) / sum_v)

    def _thermistors_move(self, now: Live) -> None:
        """How far the median sensor has moved since each one last changed."""
        each_c = now.temperatures.by_sensor_c
        known = each_c == each_c
        if known.sum() < 3:
            return
        median_c = middle(each_c[known])
        self._peers_c[each_c != self._held_c], self._held_c = median_c, each_c
        moved_c = np.where(known, abs(median_c - self._peers_c), math.nan)
        self._board.set_cells("temperature_stuck", self._intake.sensors.temperature.at_first_cell(moved_c))

    def _cells_alike(self, now: Live) -> None:
        intake, estimator = self._intake, self._intake.estimator
        if intake.cells < 3 or not now.all_fresh:
            self._board.set_cells("resistance_outlier", math.nan)
            self._board.set_cells("self_discharge_outlier", math.nan)
            return
        tracked = (estimator.resistance_ohm - estimator.resistance_bound_ohm) / middle(estimator.resistance_ohm)
        # The filter follows ageing, so it is slow to follow a joint that comes loose. The steps of load show that.
        fullest, before = estimator.soc.max(), self._fullest
        self._fullest = fullest
        if estimator.soc.min() < _STEPS_SOC[0] or max(fullest, before) > _STEPS_SOC[1]:
            intake.screen.forget_steps()
        intake.screen.note_ratios()
        stepped = intake.screen.resistance_ratios() / (_NEAR_FULL_RATIO if fullest > _NEAR_FULL_SOC else 1)
        self._board.set_cells("resistance_outlier", np.fmax(tracked, stepped))
        # Lead-acid blocks lose unequal shares of each charge to gas, which cannot be told from a leak.
        if self._intake.model.chemistry != "lead-acid":
            self._board.set_cells("self_discharge_outlier", self._leaks.excess_percent_a_day(now.now_s))
