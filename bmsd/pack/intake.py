"""The way from the sensors to the filters: silences, the start, and what may not teach."""

import math
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.cell import CellModel
from bmsd.estimate import Estimator, Readings
from bmsd.pack import batches
from bmsd.pack.balancer import Balancer
from bmsd.pack.checkpoint import listed, unlisted
from bmsd.pack.current_screen import CurrentScreen
from bmsd.pack.key_on import TimeOff, key_on
from bmsd.pack.measurements import Measurements, Samples, SensorLayout, Series
from bmsd.pack.screen import VoltageScreen, possible_current
from bmsd.pack.sensors import Sensors, load_a
from bmsd.pack.settings import EqualizationSettings

# A longer batch is cut up, so that each voltage meets the temperature of its time.
_LONGEST_PIECE_S = 60.0
# A start in the cold goes wrong without the temperature. But where none was ever heard, none may be fitted.
_FIRST_TEMPERATURE_S = 2.0
# Voltages are held back from the filters well before the correlation raises the fault.
_DOUBTFUL_SIGN = 0.3
# A false current has misled the filters before it is found out. That counts as at least this long without a current.
_MISLED_S = 600.0


class Intake:
    """Feeds the estimator. Times are on the measurements' clock."""

    def __init__(
        self,
        estimator: Estimator,
        series: int,
        layout: SensorLayout,
        equalization: EqualizationSettings,
        stale_after_s: float,
        sleep_after_s: float,
    ) -> None:
        self.estimator, self.layout, self.series = estimator, layout, series
        self.stale_after_s, self.sleep_after_s = stale_after_s, sleep_after_s
        self.model: CellModel = estimator.model
        self.nominal_resistance_ohm = self.model.resistance_ohm()
        self.cells = len(estimator.started)
        self.sensors = Sensors(self.model, self.cells, layout)
        self.balancer = Balancer(equalization, self.sensors.bleeding)
        self.screen = VoltageScreen(self.model, self.cells, stale_after_s)
        self.current_screen = CurrentScreen(self.screen.mid_v, stale_after_s)

        self.heard_s = self.awake_s = -math.inf
        """The last measurement, and the first since a silence."""
        self.counted_s, self.counted_a = -math.inf, 0.0
        """The last current that the filters took."""
        self.dropped_s = -math.inf
        self.time_off: Callable[[float], TimeOff | None] = lambda _time_s: None
        """The time off since an earlier run, given the time of this run's first current."""
        self.restart: TimeOff | None = None
        self.keyed_on: TimeOff | None = None
        """The last time off, until it has been told of."""
        self.taught = np.zeros(self.cells, np.bool_)
        """The cell's filter has used a voltage since the last time without a current."""
        self._teaching_s = np.full(self.cells, math.inf)
        self._key_on_s = -math.inf
        self._last_current = -math.inf, 0.0
        self.current_trusted = True
        self.sign_correlation = math.nan
        self._held: list[tuple[Samples, Series]] | None = None
        self._asleep, self._sleeps, self._resting_s = False, 0, 0.0
        self._misled_s = 0.0

    @property
    def key_offs(self) -> int:
        return self.sensors.key_offs + self._sleeps

    @property
    def keyed_off(self) -> bool:
        return self._asleep or self.sensors.key_off_s is not None

    @property
    def listening_s(self) -> float:
        """Since when every sensor is expected to report."""
        return max(self.awake_s, self._key_on_s)

    @property
    def gathering(self) -> bool:
        """After a silence the first readings are held until each sensor has reported, and then judged together."""
        return self._held is not None

    def asleep(self, now_s: float) -> bool:
        return self.heard_s > -math.inf and now_s - self.heard_s > self.sleep_after_s and not self.sensors.load_a()

    def feed(self, batch: Measurements, now_s: float = math.inf) -> None:
        # A sample from the future would stay fresh for ever.
        cleaned = partial(batches.cleaned, until_s=now_s + self.stale_after_s)
        cells, pack_voltage = self.cells, cleaned(batch.pack_voltage)
        if self.layout.cell_voltages:
            voltages = cleaned(batch.cell_voltage, cells)
        else:
            rows = np.zeros(len(pack_voltage.value), np.int64)
            voltages = Samples(pack_voltage.time_s, rows, pack_voltage.value / self.series)
        clean = Measurements(
            voltages,
            cleaned(batch.temperature, len(self.layout.temperature_rows)),
            cleaned(batch.current),
            pack_voltage,
            cleaned(batch.key_on),
            cleaned(batch.bleeding, cells if self.layout.cell_voltages else 0),
        )
        for piece in batches.pieces(clean, min(self.stale_after_s, _LONGEST_PIECE_S)):
            self._take(piece)
        if batch.dropped_frames:
            self.dropped_s = self.heard_s

    def pass_time(self, now_s: float) -> None:
        if self._held is not None and now_s - self.awake_s > self.stale_after_s:
            self._release()
        if not self._asleep and self.asleep(now_s):
            self._asleep = True
            self._sleeps += self.sensors.key_off_s is None

    def reset_cell(self, row: int) -> None:
        self.estimator.reset_cell(row)
        self.screen.reset_cell(row)
        self.taught[row], self._teaching_s[row] = False, math.inf

    @property
    def _thermistors_key(self) -> str:
        """Under another mapping, the saved temperatures are of other sensors."""
        rows = [list(map(int, each)) for each in self.layout.temperature_rows]
        return f"temperature_c_{zlib.crc32(repr(rows).encode()):08x}"

    def save(self) -> dict[str, Any]:
        return self.screen.save() | {self._thermistors_key: listed(self.sensors.temperature.value)}

    def restore(self, data: dict[str, Any] | None, same_model: bool) -> None:
        self.screen.restore(data, same_model)
        self.sensors.temperature.recall(unlisted(data, self._thermistors_key, len(self.layout.temperature_rows)))

    def _take(self, piece: Measurements) -> None:
        first_s, last_s = batches.span_s(piece.cell_voltage, piece.current)
        if first_s <= last_s:
            self.pass_time(first_s)
            if first_s - self.heard_s > self.stale_after_s:
                self._wake(first_s)
            self.heard_s = max(self.heard_s, last_s)
        was_off = self.sensors.key_off_s is not None
        self.sensors.take(piece)
        if was_off and self.sensors.key_off_s is None:
            self._key_on_s = float(piece.key_on.time_s[-1])
        if self._held is not None:
            self._held.append((piece.cell_voltage, piece.current))
            if self._all_reported():
                self._release()
        elif first_s <= last_s:
            self._teach(piece.cell_voltage, piece.current)

    def _wake(self, time_s: float) -> None:
        if self.counted_s > -math.inf and not self.sensors.load_a():
            self._resting_s += time_s - self.heard_s
        self.awake_s, self._asleep, self._held = time_s, False, []
        self.screen.forget()
        self.current_screen.forget()

    def _all_reported(self) -> bool:
        sensors, oldest_s = self.sensors, self.awake_s - self.stale_after_s
        if sensors.current.heard_s < self.awake_s or sensors.voltage.heard_s.min() < self.awake_s:
            return False
        if not len(sensors.temperature.heard_s):
            return True
        last_s = float(sensors.temperature.heard_s.max())
        return last_s >= oldest_s or (last_s == -math.inf and self.heard_s - self.awake_s >= _FIRST_TEMPERATURE_S)

    def _release(self) -> None:
        held, self._held = self._held or [], None
        if held:
            voltages = batches.cleaned(batches.joined([each for each, _ in held]), self.cells)
            currents = batches.cleaned(batches.joined([each for _, each in held]))
            resting = not load_a(float(np.fmax.reduce(abs(currents.value), initial=0.0)), self.model)
            self.screen.judge_first(voltages.row, voltages.value, resting)
            self._teach(voltages, currents)

    def _teach(self, voltages: Samples, currents: Series) -> None:
        possible = possible_current(currents.value, self.model) & (currents.time_s >= self.counted_s)
        time_s, amps = currents.time_s[possible], currents.value[possible]
        temperature_c = self.sensors.temperature.fresh(self.heard_s - self.stale_after_s).filled_c[voltages.row]
        voltage_v = self._screened(voltages, time_s, amps, temperature_c)
        self.current_screen.judge(self.heard_s, amps, self.screen.median_v)
        if not self.current_trusted:
            self._misled_s = max(self._misled_s, self.current_screen.unchanged_s, _MISLED_S)
            return
        if self.current_screen.doubtful or self.sign_correlation > _DOUBTFUL_SIGN:
            voltage_v[:] = math.nan
        duration_s = 0.0
        if len(amps):
            if time_s[0] - self.counted_s > self.stale_after_s or self._misled_s:
                self._bridge(float(time_s[0]), float(amps[0]))
                self.counted_s = float(time_s[0])
            duration_s = time_s[-1] - self.counted_s
            self.counted_s, self.counted_a = float(time_s[-1]), float(amps[-1])
        elif self.heard_s - self.counted_s > self.stale_after_s:
            return
        readings = Readings(voltages.time_s, voltages.row, voltage_v, temperature_c)
        self.estimator.update(
            time_s, amps, readings, self.balancer.draw_a(duration_s, self.heard_s - self.stale_after_s)
        )
        if not self.taught.all():
            # A voltage is used once a current has followed it.
            used = voltage_v == voltage_v
            np.minimum.at(self._teaching_s, voltages.row[used], voltages.time_s[used])
            self.taught = (self._teaching_s <= self.counted_s) & self.estimator.started

    def _screened(self, voltages: Samples, time_s: Floats, amps: Floats, temperature_c: Floats) -> Floats:
        """The voltages, with NaN for each that may not teach."""
        before_s, before_a = self._last_current
        if len(amps):
            self._last_current = float(time_s[-1]), float(amps[-1])
        if not len(voltages.row):
            return np.empty(0)
        if not len(amps) or time_s[0] - before_s <= self.stale_after_s:
            time_s, amps = np.concatenate(((before_s,), time_s)), np.concatenate(((before_a,), amps))
        current_a = np.interp(voltages.time_s, time_s, amps)
        trusted = self.screen.judge(voltages.time_s, voltages.row, voltages.value, current_a, temperature_c)
        self.sign_correlation = self.screen.sign_correlation()
        return np.where(trusted, voltages.value, math.nan)

    def _bridge(self, time_s: float, current_a: float) -> None:
        """The first current after a time without one."""
        time_off = None
        if self.counted_s == -math.inf:
            time_off = self.restart = self.keyed_on = self.time_off(time_s)
        else:
            # While the bus was awake or under load, the pack was not off: its current was only not seen.
            unseen_s = max(time_s - self.counted_s - self._resting_s, self._misled_s)
            if unseen_s > self.stale_after_s or not self._resting_s:
                self.estimator.lose_current(unseen_s, max(self.counted_a, current_a, key=abs))
            if self._resting_s:
                time_off = TimeOff(self._resting_s, 0.0)
            if self._resting_s > self.sleep_after_s:
                self.keyed_on = time_off
        if time_off is not None:
            key_on(self.estimator, time_off, load_a(current_a, self.model))
        self._resting_s = self._misled_s = 0.0
        self.taught[:], self._teaching_s[:] = False, math.inf
