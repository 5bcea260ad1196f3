"""Time pieces of work side by side."""

import statistics
import time
from collections.abc import Callable


def cpu_seconds(*works: Callable[[], object], rounds: int = 9) -> list[float]:
    """The median CPU time of each. They take turns, so that a change in the machine's pace meets all alike.

    A first round, in which code is compiled and caches fill, is not counted.
    """
    times_s: list[list[float]] = [[] for _ in works]
    for _ in range(rounds + 1):
        for work, own_s in zip(works, times_s, strict=True):
            started_s = time.process_time()
            work()
            own_s.append(time.process_time() - started_s)
    return [statistics.median(own_s[1:]) for own_s in times_s]
