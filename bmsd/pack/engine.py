"""The engine: measurements in, a snapshot out. It does no I/O and reads no clock."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bmsd.base.arrays import Floats
from bmsd.base.errors import InputError
from bmsd.cell import CellModel
from bmsd.estimate import Estimator
from bmsd.pack import key_on, live, trace
from bmsd.pack.checkpoint import Checkpoint
from bmsd.pack.equalize import Equalizer
from bmsd.pack.faults import Acknowledged, FaultBoard
from bmsd.pack.headroom import OcvCurve, SocWindow
from bmsd.pack.intake import Intake
from bmsd.pack.leaks import Leaks
from bmsd.pack.limits import Limiter
from bmsd.pack.measurements import Measurements, SensorLayout
from bmsd.pack.settings import EngineSettings
from bmsd.pack.snapshot import Initialisation, Snapshot
from bmsd.pack.views import Viewer
from bmsd.pack.watch import Watch

# Two readings of a good clock may disagree by this much, as when time is synchronised between them.
_CLOCK_JITTER_S = 2.0
_PENDING = Initialisation("pending", "there is no estimate yet")
_HEALTH = ("factors", "factor_covariance", "untracked_variance")


class Engine:
    """Watches one series string. Not thread-safe: call it from one thread, and share its snapshots."""

    def __init__(
        self,
        name: str,
        model: CellModel,
        series: int,
        layout: SensorLayout | None = None,
        settings: EngineSettings | None = None,
        *,
        stale_after_s: float = 5.0,
        sleep_after_s: float = 60.0,
        initial_soc: float | None = None,
    ) -> None:
        """`model` is of one series element, with its parallel cells."""
        layout, settings = layout or SensorLayout(), settings or EngineSettings()
        if any(not 0 <= row < series for rows in layout.temperature_rows for row in rows):
            raise InputError(f"a temperature sensor is assigned to a cell outside 1 to {series}. Check the mapping.")
        self.name, self.model, self.series, self.settings = name, model, series, settings
        cells = series if layout.cell_voltages else 1
        self._estimator = Estimator(model, cells, settings.estimator, initial_soc)
        self._intake = intake = Intake(
            self._estimator, series, layout, settings.equalization, stale_after_s, sleep_after_s
        )
        window, curve = SocWindow(settings.limits.soc_min, settings.limits.soc_max), OcvCurve(model)
        self._faults = FaultBoard(settings.faults.rules(), cells, named=layout.cell_voltages)
        self._leaks = Leaks(intake)
        self._watch = Watch(intake, self._faults, self._leaks, settings.limits)
        self._limiter = Limiter(intake, settings.limits)
        self._equalizer = Equalizer(intake, settings.equalization, window, curve)
        self._viewer = Viewer(name, intake, window, curve)
        self._fingerprint = model.fingerprint()
        self._unix_offset_s = 0.0
        self._restored: Checkpoint | None = None
        self._unsaved_s = 0.0
        self._cold_reason, self._initial_soc = "there is no saved state", initial_soc
        self._began, self._began_settled = _PENDING, False

    @property
    def key_offs(self) -> int:
        """Grows with each key-off: the key signal, or the bus going to sleep. Save a checkpoint when it does."""
        return self._intake.key_offs

    def warm_up(self) -> None:
        """Compile all that a tick needs, or load it from the cache."""
        self._estimator.warm_up()
        self._intake.screen.warm_up()

    def feed(self, measurements: Measurements) -> None:
        """Take measurements without making a snapshot. Faults are judged, and their delays timed, only in `step`."""
        self._intake.feed(measurements)

    def step(self, measurements: Measurements, now_s: float, unix_time: float) -> Snapshot:
        """`now_s` is on the measurements' clock. `unix_time` only labels the outputs and times a restart."""
        intake, faults = self._intake, self._faults
        self._unix_offset_s = unix_time - now_s
        intake.feed(measurements, now_s)
        intake.pass_time(now_s)
        now = live.live(intake, now_s)
        self._watch.measure(now)
        faults.judge(now_s, unix_time)
        trusted = not (faults.stands("current_sign") or faults.stands("current_stuck"))
        if trusted != intake.current_trusted:
            intake.current_trusted = trusted
            now = live.live(intake, now_s)

        status, reason = live.status(intake, now)
        closed = None if status == "ok" else status
        if not closed and (fault := faults.degrading):
            status, reason = (
                "degraded",
                f"{fault.code}{f' at cell {fault.cell}' if fault.cell else ''}: {fault.message}",
            )
        cells = self._viewer.cells(now)
        return Snapshot(
            time=unix_time,
            pack=self._viewer.pack(now, cells, status, reason, self._initialisation()),
            cells=cells,
            limits=self._limiter.limits(now, closed, faults, unix_time),
            equalization=self._equalizer.plan(now, closed, faults),
            faults=faults.faults,
        )

    def trace(
        self, time_s: ArrayLike, current_a: ArrayLike, voltage_v: ArrayLike, temperature_c: ArrayLike | None = None
    ) -> dict[str, Floats]:
        """Run a cycler log through a new engine, and give the estimates after each row as arrays [rows, cells].

        `voltage_v` is [rows, cells], or the total in the average-cell mode. `temperature_c` is [rows] or [rows, cells].
        NaN is a blank.
        """
        cells = self._intake.cells
        times_s, amps = np.asarray(time_s, float), np.asarray(current_a, float)
        volts = np.asarray(voltage_v, float).reshape(len(times_s), cells)
        degrees = None if temperature_c is None else np.asarray(temperature_c, float)
        if cells == self.series:
            return trace.trace(self._estimator, times_s, amps, volts, degrees)
        columns = trace.trace(self._estimator, times_s, amps, volts / self.series, degrees)
        return {name: np.repeat(values, self.series, axis=1) for name, values in columns.items()}

    def acknowledge(self, code: str) -> Acknowledged:
        """Clear a fault wherever its cause is gone. `active`: somewhere it is not. `absent`: it was not raised."""
        if self._faults.stands(code):
            self._watch.look_again(code)
        return self._faults.acknowledge(code)

    def reset_cell(self, cell: int) -> None:
        """Forget the estimates and faults of a cell that was replaced. Cells count from 1."""
        if not 1 <= cell <= self.series:
            raise InputError(f"there is no cell {cell}: this pack has cells 1 to {self.series}.")
        row = min(cell, self._intake.cells) - 1
        self._intake.reset_cell(row)
        self._leaks.reset_cell(row)
        self._faults.reset_cell(row + 1, self._intake.sensors.temperature.shared(row))

    def set_external_fault(self, code: str, active: bool, message: str = "") -> None:
        """Report what only the caller can see: `store_unavailable`, `store_reset` or `bus_down`."""
        self._faults.set_external(code, active, message)

    def note_cold_start(self, reason: str) -> None:
        """Say why no saved state was restored."""
        self._cold_reason, self._began_settled = reason, False

    def checkpoint(self, final: bool = False) -> Checkpoint | None:
        """The state to save; None while there is nothing to keep. `final` says that the process is stopping."""
        intake = self._intake
        latched = tuple(fault for fault in self._faults.faults if fault.latched)
        state = self._estimator.save() if self._estimator.started.any() else None
        leaks, sensors = self._leaks.save(), intake.save()
        if self._restored is not None and intake.counted_s == -math.inf:
            return replace(self._restored, estimator=state, faults=latched, leaks=leaks, sensors=sensors)
        if intake.heard_s == -math.inf and not latched:
            return None
        time_s = next((each for each in (intake.counted_s, intake.heard_s) if each > -math.inf), 0.0)
        return Checkpoint(
            time=time_s + self._unix_offset_s,
            clean=final or intake.keyed_off,
            series=self.series,
            model=self._fingerprint,
            load_a=intake.sensors.load_a(),
            estimator=state,
            faults=latched,
            leaks=leaks,
            sensors=sensors,
        )

    def restore(self, checkpoint: Checkpoint, now_s: float, unix_time: float, interval_s: float = 30.0) -> None:
        """Take over a saved state. `interval_s` is the time between saves.

        Once the filters are running they keep their SOC, and take only the saved health. Raises InputError for a state
        of another pack, or a damaged one. Latched faults are kept even then, unless the cell count changed.
        """
        if checkpoint.series != self.series:
            raise InputError(f"the saved state is of {checkpoint.series} cells, and this pack has {self.series}")
        self._faults.restore(checkpoint.faults)
        self._intake.restore(checkpoint.sensors, checkpoint.model == self._fingerprint)
        if checkpoint.model != self._fingerprint:
            raise InputError("the saved state was made with another cell model, or another size of cell")
        self._unix_offset_s = unix_time - now_s
        if checkpoint.estimator is not None and self._intake.counted_s > -math.inf:
            saved = Estimator(self.model, self._intake.cells, self.settings.estimator)
            saved.restore(checkpoint.estimator)
            health = {name: values for name, values in saved.save().items() if name in _HEALTH}
            self._estimator.restore(self._estimator.save() | health)
            self.note_cold_start("the saved state came late, so only its health and faults were taken")
            return
        if checkpoint.estimator is not None:
            self._estimator.restore(checkpoint.estimator)
            self._leaks.restore(checkpoint.leaks)
        self._intake.time_off = self._time_off
        self._restored, self._unsaved_s = checkpoint, 0.0 if checkpoint.clean else interval_s

    def _time_off(self, time_s: float) -> key_on.TimeOff | None:
        """From the restored checkpoint to the first current. By then a board with no RTC may have learnt the time."""
        if self._restored is None or self._restored.estimator is None:
            return None
        off_s = time_s + self._unix_offset_s - self._restored.time
        known_s = max(off_s, 0.0) if off_s > -_CLOCK_JITTER_S else None
        return key_on.TimeOff(known_s, self._restored.load_a, self._unsaved_s)

    def _initialisation(self) -> Initialisation:
        intake = self._intake
        if intake.keyed_on is not None:
            if intake.taught.any():
                contradicted = int((self._estimator.contradicted & intake.taught).sum())
                self._began = key_on.describe(intake.keyed_on, contradicted, intake.cells)
            self._began_settled = True
            if intake.taught.all():
                intake.keyed_on = None
        elif not self._began_settled and intake.taught.any():
            guess = "" if self._initial_soc is None else f" and a first guess of {self._initial_soc:.0%}"
            self._began = Initialisation("cold", f"{self._cold_reason}; SOC comes from the voltage{guess}")
            self._began_settled = True
        return self._began
