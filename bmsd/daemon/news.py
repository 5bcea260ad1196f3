"""Log what changes from one snapshot to the next."""

import logging
from itertools import groupby

from bmsd.pack.snapshot import Fault, Initialisation, Snapshot

log = logging.getLogger(__name__)

_LEVELS = {"warning": logging.WARNING, "error": logging.ERROR, "critical": logging.CRITICAL}
_MAX_LISTED_CELLS = 6

_Faults = dict[tuple[str, int | None], Fault]


def _by_code(these: _Faults, without: _Faults) -> list[tuple[Fault, str]]:
    """One entry for each code, with the cells that it is on: a silent board would otherwise fill the screen."""
    changed = sorted((fault for key, fault in these.items() if key not in without), key=lambda fault: fault.code)
    entries = []
    for _, group in groupby(changed, key=lambda fault: fault.code):
        faults = list(group)
        cells = [str(fault.cell) for fault in faults if fault.cell is not None]
        where = f" on cell {', '.join(cells[:_MAX_LISTED_CELLS])}" if cells else ""
        if len(cells) > _MAX_LISTED_CELLS:
            where += f" and {len(cells) - _MAX_LISTED_CELLS} more"
        entries.append((faults[0], where))
    return entries


class News:
    def __init__(self) -> None:
        self._status = "starting"
        self._initialisation: Initialisation | None = None
        self._faults: _Faults = {}

    def observe(self, snapshot: Snapshot) -> None:
        pack = snapshot.pack
        if pack.initialisation != self._initialisation and pack.initialisation.method != "pending":
            self._initialisation = pack.initialisation
            log.info("key-on (%s): %s", pack.initialisation.method, pack.initialisation.detail)
        before, self._faults = self._faults, {(fault.code, fault.cell): fault for fault in snapshot.faults}
        for fault, where in _by_code(before, self._faults):
            log.info("fault %s%s is cleared", fault.code, where)
        for fault, where in _by_code(self._faults, before):
            log.log(_LEVELS[fault.severity], "fault %s%s: %s", fault.code, where, fault.message)
        if pack.status != self._status:
            self._status = pack.status
            level = logging.WARNING if pack.status == "stale" else logging.INFO
            log.log(level, "the status is %s%s", pack.status, f": {pack.reason}" if pack.reason else "")
