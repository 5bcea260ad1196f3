"""Turn the stream of snapshots into rows of history. This runs in the tick, and does no I/O."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bmsd.pack.snapshot import CellsView, Fault, Snapshot
from bmsd.store.history import Row, summarise
from bmsd.store.settings import HistorySettings
from bmsd.store.tables import CELL_DTYPE, CELL_FIELDS, CELL_HEALTH_FIELDS, PACK_FIELDS

_MAX_OPEN_SAMPLES = 200  # past this they are folded into one, so that a long interval takes no more memory or time


def _packed(cells: CellsView, fields: Sequence[str]) -> bytes:
    return np.column_stack([getattr(cells, name) for name in fields]).astype(CELL_DTYPE).tobytes()


class Recorder:
    def __init__(self, settings: HistorySettings, add: Callable[[str, Row], None]) -> None:
        self._settings = settings
        self._add = add
        self._samples: list[Row] = []
        self._due_s = {"pack": -math.inf, "cell": -math.inf}
        self._health_time: float | None = None
        self._key_on = False
        self._faults: dict[tuple[str, int | None], Fault] = {}

    def resume(self, last_health_time: float | None) -> None:
        """Begin the health trend. Not before the saved state is in the engine, or it would show new cells."""
        self._health_time = -math.inf if last_health_time is None else last_health_time

    def carry_over(self, latched: Sequence[Fault]) -> None:
        """These faults were logged by the run that raised them."""
        self._faults |= {(fault.code, fault.cell): fault for fault in latched}

    def event(self, time: float, event: str, message: str | None = None, **details: object) -> None:
        if self._settings.enabled:
            blank = {"code": None, "severity": None, "cell": None}
            self._add("events", {"time": time, "event": event, "message": message, **blank, **details})

    def key_off(self, time: float, reason: str | None) -> None:
        self._close_pack_row()
        if self._key_on:
            self._key_on = False
            self.event(time, "key_off", reason)

    def observe(self, snapshot: Snapshot, now_s: float) -> None:
        if not self._settings.enabled:
            return
        self._log_faults(snapshot)
        if snapshot.pack.status == "off":
            self.key_off(snapshot.time, snapshot.pack.reason)
        elif not snapshot.ready:
            self._close_pack_row()
        else:
            if not self._key_on:
                self._key_on = True
                self.event(snapshot.time, "key_on", snapshot.pack.initialisation.detail)
            self._sample(snapshot, now_s)
            self._sample_health(snapshot)

    def _is_due(self, kind: str, now_s: float, interval_s: float) -> bool:
        if now_s < self._due_s[kind]:
            return False
        on_grid_s = self._due_s[kind] + interval_s
        self._due_s[kind] = on_grid_s if on_grid_s > now_s else now_s + interval_s
        return True

    def _sample(self, snapshot: Snapshot, now_s: float) -> None:
        if self._samples and not 0 <= snapshot.time - self._samples[-1]["time"] <= self._settings.pack_interval_s:
            self._close_pack_row()  # the clock stepped, and the mean of its two readings would be neither
        self._samples.append({"time": snapshot.time, **{name: getattr(snapshot.pack, name) for name in PACK_FIELDS}})
        if self._is_due("pack", now_s, self._settings.pack_interval_s):
            self._close_pack_row()
        elif len(self._samples) > _MAX_OPEN_SAMPLES:
            count = sum(row.get("count", 1) for row in self._samples)
            self._samples = [summarise(self._samples) | {"count": count}]
        if self._is_due("cell", now_s, self._settings.cell_interval_s):
            self._add("cell", {"time": snapshot.time, "cells": _packed(snapshot.cells, CELL_FIELDS)})

    def _close_pack_row(self) -> None:
        if self._samples:
            self._add("pack", summarise(self._samples))
            self._samples = []

    def _sample_health(self, snapshot: Snapshot) -> None:
        # By the calendar and across restarts, since a car that runs ten minutes a day ages all the same.
        if self._health_time is None or abs(snapshot.time - self._health_time) < self._settings.health_interval_s:
            return
        self._health_time = snapshot.time
        pack, resistance_ohm = snapshot.pack, float(snapshot.cells.resistance_ohm.sum())
        row = {
            "time": snapshot.time,
            "capacity_ah": pack.capacity_ah,
            "resistance_ohm": resistance_ohm if math.isfinite(resistance_ohm) else None,
            "capacity_fade": pack.capacity_fade,
            "power_fade": pack.power_fade,
            "cells": _packed(snapshot.cells, CELL_HEALTH_FIELDS),
        }
        self._add("health", row)

    def _log_faults(self, snapshot: Snapshot) -> None:
        before, self._faults = self._faults, {(fault.code, fault.cell): fault for fault in snapshot.faults}
        for event, these, others in (("fault_cleared", before, self._faults), ("fault_raised", self._faults, before)):
            for key, fault in these.items():
                if key not in others:
                    self.event(
                        snapshot.time, event, fault.message, code=fault.code, severity=fault.severity, cell=fault.cell
                    )
