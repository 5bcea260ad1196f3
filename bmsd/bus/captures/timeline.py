"""Put a capture's frames on a clock that starts at 0 and never runs backwards."""

import numpy as np

from bmsd.base.arrays import Floats

_DISORDER_S = 0.5
"""Loggers write the frames of several channels or buffers up to this far out of order. More is a step of the clock."""


class Timeline:
    def __init__(self) -> None:
        self.first_s: float | None = None
        """The first frame's own stamp."""
        self.frames = self.backwards = self.steps = 0
        self.first_step: tuple[int, float] | None = None
        """Its frame, counted from 1, and its size."""
        self._previous_s = self._shift_s = self._latest_s = 0.0

    def place(self, stamp_s: Floats) -> Floats:
        """After a step back, time goes on from the frame before it."""
        if self.first_s is None:
            self.first_s = self._previous_s = float(stamp_s[0])
            self._shift_s = -self.first_s
        change_s = np.diff(stamp_s, prepend=self._previous_s)
        stepped = change_s < -_DISORDER_S
        shift_s = self._shift_s - np.cumsum(change_s * stepped)
        if self.first_step is None and stepped.any():
            self.first_step = self.frames + int(stepped.argmax()) + 1, -float(change_s[stepped.argmax()])
        self.frames += len(stamp_s)
        self.backwards += int(np.count_nonzero(change_s < 0))
        self.steps += int(np.count_nonzero(stepped))
        # Rounded, as a Unix time has no finer digits, and a frame on a whole second must not slip past it.
        time_s: Floats = np.maximum.accumulate(np.maximum((stamp_s + shift_s).round(6), self._latest_s))
        self._previous_s, self._shift_s, self._latest_s = float(stamp_s[-1]), float(shift_s[-1]), float(time_s[-1])
        return time_s

    def note(self) -> str | None:
        if self.first_step:
            frame, size_s = self.first_step
            more = f", and {self.steps - 1:,} more times" if self.steps > 1 else ""
            return f"time steps back by {size_s:.6g} s at frame {frame:,}{more}; it is taken to run on without a gap"
        if self.backwards:
            return f"time steps back slightly at {self.backwards:,} frames; each is given the time of the one before"
        return None
