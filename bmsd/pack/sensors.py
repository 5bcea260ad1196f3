"""The newest value of every sensor, and its age."""

import math
from typing import NamedTuple

import numpy as np

from bmsd.base.arrays import Bools, Floats, Ints
from bmsd.cell import CellModel
from bmsd.pack import screen
from bmsd.pack.measurements import Measurements, Samples, SensorLayout, Series

# Below this C-rate the pack is at rest: it covers a sensor's offset and a standby load.
REST_C_RATE = 0.05
# A current that is reported this long after the key was turned off still flows, as from a charger.
_KEY_LEADS_S = 1.0
# A failing thermistor can read anything. One this far from the median counts for faults and limits, but for no filter.
_LONE_K = 25.0


class Channel:
    """One pack-wide sensor. `value` is its last possible one, from `valid_s`."""

    def __init__(self) -> None:
        self.heard_s = self.valid_s = -math.inf
        self.value = math.nan
        self.impossible = False

    def take(self, series: Series, possible: Bools) -> None:
        self.heard_s, self.impossible = max(self.heard_s, float(series.time_s[-1])), not possible[-1]
        if possible.any():
            last = np.flatnonzero(possible)[-1] if self.impossible else -1
            self.valid_s, self.value = max(self.valid_s, float(series.time_s[last])), float(series.value[last])

    def since(self, oldest_s: float) -> float:
        """NaN where it is older."""
        return self.value if self.valid_s >= oldest_s else math.nan


class Channels:
    """Many like sensors. `value` is the last possible one of each, from `valid_s`."""

    def __init__(self, count: int) -> None:
        self.heard_s, self.valid_s = np.full(count, -math.inf), np.full(count, -math.inf)
        self.value = np.full(count, math.nan)
        self.impossible = np.zeros(count, np.bool_)

    def take(self, samples: Samples, possible: Bools) -> None:
        time_s, row, value = samples.time_s, samples.row, samples.value
        self.heard_s[row], self.impossible[row] = time_s, ~possible
        if not possible.all():
            time_s, row, value = time_s[possible], row[possible], value[possible]
        self.valid_s[row], self.value[row] = time_s, value

    def since(self, oldest_s: float) -> Floats:
        """NaN where it is older."""
        return np.where(self.valid_s >= oldest_s, self.value, math.nan)


class Voltmeters(Channels):
    """Cell voltages. A tick may hold several of each cell, and its last must not hide that most were too high."""

    def __init__(self, count: int, rating_v: float) -> None:
        super().__init__(count)
        self._rating_v = rating_v
        self._highest_v, self._majority = np.full(count, math.nan), np.zeros(count)

    def take(self, samples: Samples, possible: Bools) -> None:
        super().take(samples, possible)
        over = possible & (samples.value > self._rating_v)
        self._majority += np.bincount(samples.row, np.where(over, 1.0, -1.0), len(self.value))
        if over.any():
            np.fmax.at(self._highest_v, samples.row[over], samples.value[over])

    def pop_highest_v(self) -> Floats:
        """Since the last call, where at least half of the readings were past the rating. NaN elsewhere."""
        highest_v = np.where(self._majority >= 0, self._highest_v, math.nan)
        self._highest_v[:], self._majority[:] = math.nan, 0.0
        return highest_v


class Temperatures(NamedTuple):
    """NaN stands for a value that is stale."""

    by_sensor_c: Floats
    by_cell_c: Floats
    coldest_c: float
    hottest_c: float
    filled_c: Floats
    """For the filters: a cell with no sound sensor takes the pack's mean, or else the last values that there were."""
    lone_cold_c: Floats
    """By cell: its coldest sensor that is too far below the median for the filters. NaN where it has none."""


class Thermometers(Channels):
    """Temperature sensors, each of which stands for some cells."""

    def __init__(self, rows: tuple[tuple[int, ...], ...], cells: int) -> None:
        super().__init__(len(rows))
        # In the average-cell mode every sensor stands for the one cell.
        rows = rows if cells > 1 else ((0,),) * len(rows)
        self._cells = cells
        self._sensor = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
        self._row: Ints = np.array([row for each in rows for row in each], np.int64)
        self.first_row: Ints = np.array([min(each, default=0) for each in rows], np.int64)
        self._fresh: Temperatures | None = None
        self._fresh_between_s = -math.inf, math.inf

    def take(self, samples: Samples, possible: Bools) -> None:
        super().take(samples, possible)
        self._fresh = None

    def recall(self, last_c: Floats) -> None:
        """Take each sensor's last value from an earlier run, until it reports. NaN forgets that it ever did."""
        np.copyto(self.value, last_c, where=self.valid_s == -math.inf)
        self._fresh = None

    @property
    def fitted(self) -> Bools:
        """Has reported, in this run or an earlier one. A DBC often declares more thermistors than there are."""
        return np.asarray((self.heard_s > -math.inf) | ~np.isnan(self.value))

    def shared(self, row: int) -> bool:
        """Whether one of this cell's sensors stands for another cell too."""
        return bool((np.isin(self._sensor, self._sensor[self._row == row]) & (self._row != row)).any())

    def fresh(self, oldest_s: float) -> Temperatures:
        """The same object until a sensor reports or goes stale, which in most ticks none does."""
        if self._fresh is None or not self._fresh_between_s[0] < oldest_s <= self._fresh_between_s[1]:
            recent, each_c = self.valid_s >= oldest_s, self.since(oldest_s)
            newest_stale_s = self.valid_s[~recent].max(initial=-math.inf)
            self._fresh_between_s = newest_stale_s, self.valid_s[recent].min(initial=math.inf)
            by_cell_c = self._by_cell(each_c)
            known_c = each_c if recent.any() else self.value
            lone_cold_c = np.full(self._cells, math.nan)
            if (known := known_c == known_c).sum() >= 3:
                above_k = known_c - screen.middle(known_c[known])
                if (cold := above_k <= -_LONE_K).any():
                    lone_cold_c = -self.highest_by_cell(np.where(cold, -known_c, math.nan))
                known_c = np.where(abs(above_k) < _LONE_K, known_c, math.nan)
            filled_c = self._by_cell(known_c)
            if (missing := np.isnan(filled_c)).any() and not missing.all():
                filled_c = np.where(missing, filled_c[~missing].mean(), filled_c)
            coldest_c, hottest_c = (float(pick.reduce(each_c, initial=math.nan)) for pick in (np.fmin, np.fmax))
            self._fresh = Temperatures(each_c, by_cell_c, coldest_c, hottest_c, filled_c, lone_cold_c)
        return self._fresh

    def _by_cell(self, temperature_c: Floats) -> Floats:
        """The mean of each cell's sensors. NaN where none of them has a value."""
        each_c = temperature_c[self._sensor]
        known = each_c == each_c
        count = np.bincount(self._row[known], minlength=self._cells)
        return np.bincount(self._row[known], each_c[known], self._cells) / np.where(count, count, math.nan)

    def highest_by_cell(self, measure: Floats) -> Floats:
        """The highest measure of each cell's sensors. NaN where none of them has one."""
        highest = np.full(self._cells, math.nan)
        np.fmax.at(highest, self._row, measure[self._sensor])
        return highest

    def at_first_cell(self, measure: Floats | Bools) -> Floats:
        """Each sensor's measure at its first cell alone, so that one sensor raises one fault."""
        highest = np.full(self._cells, math.nan)
        np.fmax.at(highest, self.first_row, measure.astype(float))
        return highest


class Sensors:
    """Every sensor of the pack, as it last reported. Nothing here is held back as an outlier."""

    def __init__(self, model: CellModel, cells: int, layout: SensorLayout) -> None:
        self._model = model
        self._low_v, self._high_v = screen.possible_voltages_v(model)
        self.voltage, self.bleeding = Voltmeters(cells, model.ratings.voltage_max_v or math.inf), Channels(cells)
        self.temperature = Thermometers(layout.temperature_rows, cells)
        self.current, self.pack_voltage = Channel(), Channel()
        self.key_off_s: float | None = None
        """Since when the key has been off."""
        self.key_offs = 0

    def take(self, batch: Measurements) -> None:
        if len(value := batch.cell_voltage.value):
            self.voltage.take(batch.cell_voltage, (value > self._low_v) & (value < self._high_v))
        if len(value := batch.current.value):
            self.current.take(batch.current, screen.possible_current(value, self._model))
        if len(value := batch.temperature.value):
            self.temperature.take(batch.temperature, screen.possible_temperature(value))
        if len(value := batch.pack_voltage.value):
            self.pack_voltage.take(batch.pack_voltage, np.isfinite(value))
        if len(value := batch.bleeding.value):
            self.bleeding.take(batch.bleeding, np.isfinite(value))
        for time_s, on in zip(batch.key_on.time_s.tolist(), batch.key_on.value.tolist(), strict=True):
            if on > 0.5:
                self.key_off_s = None
            elif on <= 0.5 and self.key_off_s is None:
                self.key_off_s, self.key_offs = time_s, self.key_offs + 1

    def load_a(self) -> float:
        """The current that was flowing when it was last heard: 0 at rest, and once the key is off."""
        if self.key_off_s is not None and self.current.valid_s < self.key_off_s + _KEY_LEADS_S:
            return 0.0
        return load_a(self.current.value, self._model)


def load_a(current_a: float, model: CellModel) -> float:
    """0 for a current that counts as rest."""
    return current_a if abs(current_a) > REST_C_RATE * model.capacity_ah else 0.0
