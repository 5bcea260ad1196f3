"""Logs on stderr that suit journald, hold no secret, do not repeat themselves and never block their caller."""

import logging
import os
import queue
import re
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

WINDOW_S = 60.0
BURST = 3
_MAX_WAITING_LINES = 1000
_MAX_KINDS = 1000
_NUMBER = re.compile(r"\d+")
_SHORTEST_SECRET = 4  # to blank out a shorter text would garble every line, and so give it away
_LAST_LINES_S = 1.0
_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}  # of syslog(3)
_DEBUG_PRIORITY = 7


class Line(NamedTuple):
    level: int
    text: str


@dataclass(slots=True)
class _Window:
    end_s: float
    last: Line
    count: int = 0


class RateLimit:
    """Lines that differ only in their numbers are one kind. Of each kind, `BURST` pass in `WINDOW_S`."""

    def __init__(self) -> None:
        self._windows: dict[str, _Window] = {}

    def allows(self, line: Line, now_s: float) -> bool:
        kind = _NUMBER.sub("", line.text)
        if kind not in self._windows and len(self._windows) >= _MAX_KINDS:
            kind = ""
        window = self._windows.setdefault(kind, _Window(now_s + WINDOW_S, line))
        window.last, window.count = line, window.count + 1
        return window.count <= BURST

    def summaries(self, now_s: float) -> Iterator[Line]:
        """For each window that has ended, the last line that it held back."""
        for kind, window in list(self._windows.items()):
            if now_s >= window.end_s:
                del self._windows[kind]
                if window.count > BURST:
                    # While it goes on, the summary alone is enough.
                    self._windows[kind] = _Window(now_s + WINDOW_S, window.last, BURST)
                    yield Line(window.last.level, f"{window.last.text} ({window.count - BURST} more like this)")


def _is_journal() -> bool:
    """The test of systemd.exec(5). The variable alone may have been inherited past a redirection."""
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stderr.fileno())
        return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
    return False


class _Handler(logging.Handler):
    """Writes from a thread of its own, since stderr blocks when its reader stalls."""

    def __init__(self, secrets: Iterable[str]) -> None:
        super().__init__()
        self._secrets = sorted((each for each in secrets if len(each) >= _SHORTEST_SECRET), key=len, reverse=True)
        self._journal = _is_journal()
        self._limit = RateLimit()
        self._waiting: queue.Queue[Line | None] = queue.Queue(_MAX_WAITING_LINES)
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            text = self.format(record)
        except Exception:
            # The standard fallback would print the arguments, unredacted.
            text = f"{record.name}: {record.msg!r} could not be formatted"
        for secret in self._secrets:
            text = text.replace(secret, "***")
        with suppress(queue.Full):
            self._waiting.put_nowait(Line(record.levelno, text))

    def finish(self) -> None:
        with suppress(queue.Full):
            self._waiting.put(None, timeout=_LAST_LINES_S)
        self._thread.join(_LAST_LINES_S)

    def _run(self) -> None:
        while True:
            with suppress(queue.Empty):
                if (line := self._waiting.get(timeout=WINDOW_S / 10)) is None:
                    break
                if line.level <= logging.DEBUG or self._limit.allows(line, time.monotonic()):
                    self._write(line)
            for summary in self._limit.summaries(time.monotonic()):
                self._write(summary)
        for summary in self._limit.summaries(time.monotonic() + WINDOW_S):
            self._write(summary)

    def _write(self, line: Line) -> None:
        if self._journal:  # which keeps the time itself, and takes a priority from the start of each line
            prefix = f"<{_PRIORITIES.get(line.level, _DEBUG_PRIORITY)}>"
        else:
            prefix = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {logging.getLevelName(line.level).lower()}: "
        with suppress(OSError, ValueError):
            sys.stderr.write("".join(f"{prefix}{each}\n" for each in line.text.splitlines()))
            sys.stderr.flush()


def _log_dead_thread(death: threading.ExceptHookArgs) -> None:
    name = death.thread.name if death.thread else "without a name"
    logging.getLogger(__name__).error("the thread %s has died", name, exc_info=death.exc_value)


@contextmanager
def logging_to_stderr(level: str, secrets: Iterable[str]) -> Iterator[None]:
    """`level` is for bmsd's own lines. Libraries get a word in only with warnings: their debug lines quote data."""
    root, ours, handler = logging.getLogger(), logging.getLogger("bmsd"), _Handler(secrets)
    level_before = ours.level
    handler.setLevel(level.upper())
    ours.setLevel(level.upper())
    root.addHandler(handler)
    logging.captureWarnings(True)
    hook_before, threading.excepthook = threading.excepthook, _log_dead_thread
    try:
        yield
    finally:
        threading.excepthook = hook_before
        logging.captureWarnings(False)
        root.removeHandler(handler)
        ours.setLevel(level_before)
        handler.finish()
