"""The tick's side of the store: what is loaded, when it is saved, and what a failure raises. It does no I/O."""

import math
import time
from collections.abc import Sequence

from bmsd.base.errors import InputError
from bmsd.config import Config
from bmsd.pack import Checkpoint, Engine, Snapshot
from bmsd.store.database import Found
from bmsd.store.keeper import Keeper
from bmsd.store.recorder import Recorder

# Between saves that are ahead of their turn, so that a chattering key or fault cannot wear out the disk.
_EARLY_SAVE_S = 1.0


class Persistence:
    def __init__(self, config: Config, engine: Engine, keeper: Keeper, speed: float) -> None:
        self._engine = engine
        self._keeper = keeper
        self._recorder = Recorder(config.history, keeper.add)
        self._interval_s = config.store.checkpoint_s
        self._speed = speed
        self._loaded = False
        self._set_aside: str | None = None
        self._saved_s = -math.inf
        self._early_save_s = -math.inf
        self._urgent = self._measured = False
        self._key_offs = engine.key_offs
        self._latched: set[tuple[str, int | None]] = set()

    def before_step(self, now_s: float, unix_s: float) -> None:
        """Give the engine the saved state once there is one, and the news of the store."""
        found = self._keeper.take_found()
        set_aside = self._keeper.set_aside
        if set_aside != self._set_aside and set_aside is not None:
            self._set_aside, self._urgent = set_aside, True
            self._report_reset(set_aside, cold=not self._loaded)
        if found is not None:
            self._load(found, now_s, unix_s)
        problem = self._keeper.problem
        self._engine.set_external_fault("store_unavailable", problem is not None, problem or "")

    def _load(self, found: Found, now_s: float, unix_s: float) -> None:
        self._loaded = True
        self._recorder.resume(found.last_health_time)
        self._urgent = self._measured
        reason = None if found.damage is None else f"the saved state cannot be read: {found.damage}"
        if found.checkpoint is not None:
            try:
                checkpoint = Checkpoint.from_dict(found.checkpoint)
                self._latched |= {(fault.code, fault.cell) for fault in checkpoint.faults}
                self._recorder.carry_over(checkpoint.faults)
                self._engine.restore(checkpoint, now_s, unix_s, interval_s=self._interval_s * self._speed)
            except InputError as error:
                reason = str(error).rstrip(".")
        if reason is not None:
            self._keeper.archive(reason)
            self._report_reset(f"{reason}; it is kept in the store's table archived_checkpoints", cold=True)

    def _report_reset(self, message: str, *, cold: bool) -> None:
        if cold:
            self._engine.note_cold_start(message)
        self._engine.set_external_fault("store_reset", True, message)

    def after_step(self, snapshot: Snapshot, now_s: float, commands: Sequence[str]) -> None:
        """Record `snapshot`, and save if that is due. `commands` says what was done by request in this tick."""
        for message in commands:
            self._recorder.event(snapshot.time, "command", message)
        self._recorder.observe(snapshot, now_s)

        latched = {(fault.code, fault.cell) for fault in snapshot.faults if fault.latched}
        self._urgent |= bool(commands) or latched != self._latched or self._engine.key_offs != self._key_offs
        self._latched, self._key_offs = latched, self._engine.key_offs
        # A pack that is off has nothing new to save. At key-on a save is therefore overdue, as it must be: a power
        # cut would otherwise find the key-off's checkpoint, and take the drive for a rest.
        self._measured |= snapshot.pack.status not in ("starting", "off")
        if not self._measured:
            self._saved_s = -math.inf
        real_s = time.monotonic()
        if self._urgent and real_s - self._early_save_s >= _EARLY_SAVE_S:
            self._early_save_s = self._saved_s = real_s
            self._save(snapshot.time, exact=True)
        elif self._measured and real_s - self._saved_s >= self._interval_s:
            self._save(snapshot.time, exact=False)
            self._saved_s = real_s

    def finish(self, unix_s: float, reason: str) -> None:
        """The key-off at the end of the run."""
        self._recorder.key_off(unix_s, reason)
        self._save(unix_s, exact=True, final=True)

    def _save(self, unix_s: float, *, exact: bool, final: bool = False) -> None:
        if self._loaded and (checkpoint := self._engine.checkpoint(final=final)) is not None:
            self._keeper.save(checkpoint.to_dict(), unix_s, key_off=exact)
            self._urgent = self._measured = False
