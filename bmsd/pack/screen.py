"""Judge each cell voltage before the filters see it. The daemon and `bmsd estimate` share this."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmsd.base.arrays import Bools, Floats, Ints
from bmsd.cell import CellModel
from bmsd.cell.chemistry import UNMEASURED_C
from bmsd.pack.checkpoint import listed, unlisted
from bmsd.pack.evidence import CELL, SCALE, SIGN_FAST_S, SIGN_MEMORY_S, STEPS_MEMORY, WIRE, weigh_readings

# A cell passes its ratings long before these, so that no real over- or under-voltage is called impossible.
IMPOSSIBLE_BELOW_EMPTY, IMPOSSIBLE_ABOVE_FULL = 0.2, 1.5
IMPOSSIBLE_C_RATE = 100.0
POSSIBLE_TEMPERATURE_C = (-55.0, 150.0)  # the range of common thermistors and digital sensors

# These are shares of the cell's mid voltage.
_WIRE_AT_START = 0.16  # with no history, only a split that no serviceable pack has
_SAME_STATE = 0.02  # a pack whose median has moved less in a silence has passed no knee that could part its cells
_CHARGER_HOLDS = 0.015  # this close to full, a charger may hold the voltage still while the current changes
_SIGN_STEP = 0.003

# A cell's steps of voltage show its resistance only where they follow the current this closely.
_STEPS_CORRELATION = 0.9
# Steps from before and after a joint came loose agree less well, and the limits cannot wait for the old ones to fade.
_CHANGING_CORRELATION = 0.7
# A vehicle's load can come and go in this time.
_LOAD_CHANGES_S = 1.5


def middle(values: Floats) -> float:
    """The median, or the upper of two, at a tenth of the cost of NumPy's. NaN counts as highest."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def possible_voltages_v(model: CellModel) -> tuple[float, float]:
    empty_v, full_v = model.ocv_v(np.array([0.0, 1.0]))
    return IMPOSSIBLE_BELOW_EMPTY * float(empty_v), IMPOSSIBLE_ABOVE_FULL * float(full_v)


def possible_temperature(temperature_c: Floats) -> Bools:
    return (temperature_c > POSSIBLE_TEMPERATURE_C[0]) & (temperature_c < POSSIBLE_TEMPERATURE_C[1])


def possible_current(current_a: Floats, model: CellModel) -> Bools:
    most_a = max(IMPOSSIBLE_C_RATE * model.capacity_ah, 2 * (model.ratings.discharge_current_a or 0))
    return np.abs(current_a) < most_a


def _split(voltage_v: Floats, least_v: float, uneven: float = 0.25) -> Bools:
    """By the lower of each pair: whether neighbours lie this far apart, evenly on either side of the median."""
    off_v = voltage_v - np.median(voltage_v)
    apart_v = np.abs(np.diff(off_v))
    return np.asarray((apart_v > least_v) & (np.abs(off_v[1:] + off_v[:-1]) < uneven * apart_v))


class VoltageScreen:
    """Each cell's last voltage, and the evidence against it."""

    def __init__(self, model: CellModel, cells: int, scan_s: float) -> None:
        """`scan_s` is a time within which every cell reports."""
        self.mid_v, full_v = (float(each) for each in model.ocv_v(np.array([0.5, 1.0])))
        held_v = min(full_v, model.ratings.voltage_max_v or math.inf) - _CHARGER_HOLDS * self.mid_v
        self._scale = np.array([(self.mid_v, *possible_voltages_v(model), held_v, scan_s, math.nan)], SCALE)
        # On a plateau a healthy cell stands still while others pass their knee.
        self._follows_peers = cells > 2 and model.chemistry != "lfp"
        self._grid_c = np.arange(-40.0, 70.0, 5.0)
        self._grid_ohm = np.maximum(model.pulse_resistance_ohm(0.5, self._grid_c, 2.0), 1e-9)
        self._cells: NDArray[np.void] = np.full(cells, math.nan, CELL)
        self.median_v = math.nan
        """Without lone jumps. NaN until most cells have reported."""
        self.last_ratios = np.ones(cells)
        """Each cell's last noted resistance ratio: a joint stays loose when the steps are forgotten."""
        self._before_v = np.full(cells, math.nan)
        """The voltages before the last silence."""
        self._replaced: set[int] = set()
        """Broken wires beside a cell that was reset, until they are judged afresh."""

    def warm_up(self) -> None:
        self.judge(np.empty(0), np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0))

    def forget(self) -> None:
        """After a silence, any voltage may follow. A broken wire stays broken until the cells agree again."""
        gap_v, self._before_v = self._cells["wire_gap_v"].copy(), self._last_v()
        self._cells[:] = self.median_v = math.nan
        self._cells["wire_gap_v"] = gap_v

    def _last_v(self) -> Floats:
        return np.where(np.isnan(self._cells["base_v"]), self._before_v, self._cells["base_v"])

    def reset_cell(self, row: int) -> None:
        """A new cell mends no wire, but it need not match its neighbour as the old one did."""
        gap_v = self._cells["wire_gap_v"].copy()
        self._cells[row : row + 1], self._before_v[row], self.last_ratios[row] = math.nan, math.nan, 1.0
        self._cells["wire_gap_v"] = gap_v
        self._replaced |= {lower for lower in (max(row - 1, 0), row) if not math.isnan(gap_v[lower])}

    def save(self) -> dict[str, Any]:
        kept = {"voltage_v": self._last_v(), "wire_gap_v": self._cells["wire_gap_v"], "ratio": self.last_ratios}
        return {name: listed(values) for name, values in kept.items()}

    def restore(self, data: dict[str, Any] | None, same_model: bool) -> None:
        """What this run has found for itself stands. With another model the cells may be others, but not the wires."""
        cells, gap_v = len(self._cells), self._cells["wire_gap_v"]
        np.copyto(gap_v[:-1], unlisted(data, "wire_gap_v", cells)[:-1], where=np.isnan(gap_v[:-1]))
        if same_model:
            self._before_v, ratios = unlisted(data, "voltage_v", cells), unlisted(data, "ratio", cells)
            np.copyto(self.last_ratios, ratios, where=(self.last_ratios == 1) & (ratios > 0))

    def judge_first(self, row: Ints, voltage_v: Floats, resting: bool = False) -> None:
        """Find a wire that broke while nothing was watching. A load or a charger can part sound cells as far."""
        rows, first = np.unique(row, return_index=True)
        if len(rows) < max(len(self._cells), 3) or not (abs(voltage_v[first]) < 2 * self._scale["high_v"]).all():
            return
        now_v, gap_v = voltage_v[first], self._cells["wire_gap_v"][:-1]
        broken, moved_v = _split(now_v, _WIRE_AT_START * self.mid_v), now_v - self._before_v
        if resting and np.median(now_v) < self._scale["held_v"] and abs(np.median(moved_v)) < _SAME_STATE * self.mid_v:
            broken |= _split(now_v, WIRE * self.mid_v) & _split(moved_v, WIRE * self.mid_v)
        gap_v[broken & np.isnan(gap_v)] = 0.0

    def judge_wires_afresh(self, pairs: Iterable[int]) -> bool:
        """Take these wires for mended, unless their cells lie as a break leaves them. False until all have reported."""
        voltage_v = self._cells["wire_v"]
        if np.isnan(voltage_v).any():
            return False
        # Two cells always lie evenly about their median.
        broken = _split(voltage_v, WIRE * self.mid_v, uneven=0.5) & (len(voltage_v) > 2)
        for lower in pairs:
            if not broken[lower] and not math.isnan(self._cells["wire_gap_v"][lower]):
                both = self._cells[lower : lower + 2]
                both["wire_gap_v"][0], both["base_v"], both["rise_v"] = math.nan, both["wire_v"], 0.0
        return True

    def judge(self, time_s: Floats, row: Ints, voltage_v: Floats, current_a: Floats, temperature_c: Floats) -> Bools:
        """Which of these readings may teach the filters. Current and temperature are those of each reading."""
        trusted = np.empty(len(row), np.bool_)
        temperature_c = np.where(temperature_c == temperature_c, temperature_c, UNMEASURED_C)
        resistance_ohm = np.interp(temperature_c, self._grid_c, self._grid_ohm)
        self._scale["peers_v"] = self.median_v if self._follows_peers else math.nan
        # Copies, so that the kernel meets one type of array and is never compiled in a tick.
        readings = np.array(time_s, float), np.array(row, np.int64), np.array(voltage_v, float), np.array(current_a)
        weigh_readings(self._cells, self._scale, *readings, resistance_ohm, trusted)
        self.median_v = middle(self._cells["level_v"])
        if self._replaced and self.judge_wires_afresh(self._replaced):
            self._replaced.clear()
        return trusted

    def missed_steps(self) -> Floats:
        steps: Floats = np.maximum(self._cells["missed_steps"], self._cells["peer_steps"])
        return steps

    def broken_wires(self) -> Floats:
        """1 or 0, by the lower cell of each pair; NaN until that cell has reported."""
        return np.asarray(~np.isnan(self._cells["wire_gap_v"]) + 0 * self._cells["wire_v"])

    def load_at_reading(self, row: int) -> tuple[float, float]:
        """The current at a cell's last reading, and the model's resistance then."""
        return float(self._cells["current_a"][row]), float(self._cells["resistance_ohm"][row])

    def accepted_v(self) -> Floats:
        """Each cell's last voltage that was not held back as a jump."""
        return np.asarray(self._cells["level_v"])

    def unloaded_v(self) -> Floats:
        """Each voltage of the last seconds, without the drop in the model's resistance."""
        return np.asarray(self._cells["base_v"])

    def recent_polarisation_v(self) -> Floats:
        return np.asarray(np.nan_to_num(self._cells["resistance_ohm"] * self._cells["peak_a"]))

    def skew_v(self, time_s: float) -> float:
        """How far the recent load may have moved the sum of the cells, between their readings and `time_s`."""
        apart = np.minimum(abs(self._cells["time_s"] - time_s) / _LOAD_CHANGES_S, 1.0)
        return float((self._cells["resistance_ohm"] * self._cells["peak_a"]) @ apart)

    def sign_correlation(self) -> float:
        """Of abrupt changes in voltage and current: near -1 if the sign is right, NaN where the load shows nothing."""
        xx, xy, yy = (float(self._cells[name].sum()) for name in ("sum_xx", "sum_xy", "sum_yy"))
        least = len(self._cells) * (_SIGN_STEP * self.mid_v) ** 2 * SIGN_FAST_S / SIGN_MEMORY_S
        return xy / math.sqrt(xx * yy) if xx > least and yy > least else math.nan

    def forget_steps(self) -> None:
        for name in ("steps_xx", "steps_xy", "steps_yy"):
            self._cells[name] = 0.0

    def note_ratios(self) -> None:
        ratios = self.resistance_ratios(_CHANGING_CORRELATION)
        np.copyto(self.last_ratios, ratios, where=ratios == ratios)

    def resistance_ratios(self, correlation: float = _STEPS_CORRELATION) -> Floats:
        """Each cell's resistance over the median's, as the last steps of load show it. NaN where they do not."""
        xx, xy, yy = (self._cells[name] for name in ("steps_xx", "steps_xy", "steps_yy"))
        shown = (xx > STEPS_MEMORY * self.mid_v**2 / 4) & (xy < 0) & (xy * xy > correlation**2 * xx * yy)
        ratios = np.full(len(xx), math.nan)
        if shown.sum() >= max(len(xx) / 2, 3):
            ratios[shown] = xy[shown] / xx[shown]
            ratios /= middle(ratios[shown])
        return ratios
