"""The daemon's time."""

import functools
import time

# Linux's monotonic clock stands still while the machine is suspended, and the cells do not.
_elapsed_s = (
    functools.partial(time.clock_gettime, time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic
)


class Clock:
    """Runs `speed` times as fast as real time, which only a simulated pack can follow."""

    def __init__(self, speed: float = 1.0) -> None:
        self.speed = speed
        self._start_s = _elapsed_s()

    def now_s(self) -> float:
        """Seconds since the clock was made. It never steps."""
        return (_elapsed_s() - self._start_s) * self.speed

    def unix_s(self) -> float:
        """The calendar, which steps when the system's does. It labels outputs and measures the time between runs."""
        return time.time() + (_elapsed_s() - self._start_s) * (self.speed - 1)
