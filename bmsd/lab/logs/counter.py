"""Make one continuous count of discharged ampere-hours from a tester's counters.

Counters are signed either way or unsigned, come singly or in pairs, and restart at a step, a cycle or never.
Each reading of them is tried, and one is kept only if it agrees with the current.
"""

from collections.abc import Iterator

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.base.errors import InputError
from bmsd.lab.logs.columns import NAMED
from bmsd.lab.logs.numbers import Numbers
from bmsd.lab.logs.sensors import held
from bmsd.lab.logs.times import Clock

# A counter sees the current between the rows too, so it may differ this much from the rows' own integral.
_TOLERANCE = 0.1
_BLOCKS = 20
# A counter whose last digit is more than this share of its range is worse than the integral.
_MAX_RESOLUTION = 0.005


class _Flow:
    """What the current says of the charge between each row and the next."""

    def __init__(self, time_s: Floats, current_a: Floats) -> None:
        hours = np.diff(time_s) / 3600
        before_a, after_a = current_a[:-1], current_a[1:]
        self.expected_ah = (before_a + after_a) / 2 * hours
        self.after_ah = after_a * hours
        self.direction = np.sign(np.where(abs(after_a) > 0.02 * abs(before_a), after_a, before_a))
        # A second's grace, for times that are rounded to one.
        self.reach_ah = 1.1 * np.maximum(abs(before_a), abs(after_a)) * (hours + 1 / 3600)
        self.utmost_ah = 2 * abs(current_a).max() * (hours + 1 / 3600)
        self.steady = np.flatnonzero((before_a * after_a > 0) & (hours > 0))

    def steps_ah(self, count_ah: Floats, expected_ah: Floats) -> Floats:
        """How much a counter grew in each interval, where it should have by about `expected_ah`."""
        steps_ah, now_ah, digit_ah = np.diff(count_ah), count_ah[1:], _resolution(count_ah)
        restarted = (abs(now_ah) <= self.reach_ah + digit_ah) & (
            abs(now_ah - expected_ah) < abs(steps_ah - expected_ah)
        )
        restarted &= abs(steps_ah - expected_ah) > 1.5 * digit_ah
        # A signed counter that merely passes through zero moves as the current says.
        restarted &= (
            (steps_ah * expected_ah <= 0)
            | (abs(steps_ah) > self.reach_ah + digit_ah)
            | (now_ah * count_ah[:-1] > 0) & (abs(steps_ah) < abs(expected_ah) / 2)
        )
        steps_ah = np.where(restarted, now_ah, steps_ah)
        return np.where(abs(steps_ah) > self.utmost_ah + 2 * digit_ah, expected_ah, steps_ah)  # set to a new value

    def compare(self, steps_ah: Floats) -> tuple[float, float]:
        """The counter's relative error, and its ratio to the integral, while current flows."""
        if not len(self.steady):
            return 0.0, 1.0
        starts = np.unique(np.linspace(0, len(self.steady), _BLOCKS, endpoint=False).astype(int))
        counted, expected = (np.add.reduceat(each[self.steady], starts) for each in (steps_ah, self.expected_ah))
        total_ah = abs(self.expected_ah[self.steady]).sum()
        return abs(counted - expected).sum() / total_ah, abs(steps_ah[self.steady]).sum() / total_ah


def _resolution(count_ah: Floats) -> float:
    """The last digit: the largest power of ten that divides every value."""
    for digit_ah in 10.0 ** np.arange(0, -7, -1):
        if np.allclose(count_ah / digit_ah, np.round(count_ah / digit_ah), rtol=0, atol=1e-6):
            return float(digit_ah) if count_ah.any() else 0.0
    return 0.0


def _candidates(numbers: Numbers) -> Iterator[dict[int, Floats]]:
    """Each counter, or pair of counters, by its columns."""
    columns, positions = numbers.table.header.columns, numbers.table.header.of("charge")
    out, into = ([each for each in positions if columns[each].role == role] for role in ("counter_out", "counter_in"))
    singles = [[each] for each in positions if each not in out + into]
    pairs = [[out[0], into[0]]] if out and into else [[each] for each in out + into]
    for group in singles + pairs:
        try:
            counts = {position: numbers.read(position, "charge") for position in group}
        except InputError as error:
            if columns[group[0]].rank == NAMED:
                raise
            numbers.table.notes.append(f"a charge counter was passed over: {error}")
            continue
        if any(np.isfinite(count).any() for count in counts.values()):
            yield {position: np.nan_to_num(held(count)) for position, count in counts.items()}


def _readings(flow: _Flow, counts: list[Floats]) -> Iterator[Floats]:
    """The charge that left in each interval, for each way in which the counter may work."""
    if len(counts) == 2:
        out_ah, in_ah = flow.after_ah.clip(0), (-flow.after_ah).clip(0)
        yield flow.steps_ah(abs(counts[0]), out_ah) - flow.steps_ah(abs(counts[1]), in_ah)
    else:
        yield flow.steps_ah(counts[0], flow.after_ah)
        yield flow.steps_ah(-counts[0], flow.after_ah)
        yield flow.steps_ah(abs(counts[0]), abs(flow.after_ah)) * flow.direction


def read_counter(numbers: Numbers, clock: Clock, current_a: Floats, current_column: int) -> Floats | None:
    table = numbers.table
    if not table.header.of("charge") or len(current_a) < 2:
        return None
    flow = _Flow(clock.time_s, held(current_a))
    problem = None
    for counts in _candidates(numbers):
        first, values = next(iter(counts)), list(counts.values())
        named = " and ".join(f'"{table.label(position)}"' for position in counts)
        if numbers.states_unit(first) and len(flow.steady):
            _check_units(numbers, clock, current_column, flow, values)
        if table.header.columns[first].role == "net_out" and flow.compare(np.diff(values[0]))[0] < _TOLERANCE:
            return values[0]
        steps_ah = min(_readings(flow, values), key=lambda each: flow.compare(each)[0])
        count_ah = np.concatenate([[0], np.cumsum(steps_ah)])
        if max(map(_resolution, values)) > _MAX_RESOLUTION * np.ptp(count_ah) and flow.expected_ah.any():
            problem = problem or f"{named} has too few digits"
        elif flow.compare(steps_ah)[0] < _TOLERANCE:
            return count_ah
        else:
            problem = problem or f"{named} disagrees with the current"
    if problem:
        table.notes.append(f"the charge counter is not used: {problem}")
    return None


def _check_units(numbers: Numbers, clock: Clock, current_column: int, flow: _Flow, counts: list[Floats]) -> None:
    """A counter that is off by just the factor between two units shows that we assumed the wrong one."""
    rows = flow.steady[flow.expected_ah[flow.steady] != 0]
    ratio = np.median(sum(abs(np.diff(count))[rows] for count in counts) / abs(flow.expected_ah[rows]))
    suspects = [("--time-column", clock.position, {"min": 60, "h": 3600, "ms": 1e-3})] if clock.assumed else []
    if not numbers.states_unit(current_column):
        suspects.insert(0, ("--current-column", current_column, {"mA": 1e-3}))
    for flag, position, factors in suspects:
        for unit, factor in factors.items():
            if abs(ratio / factor - 1) < _TOLERANCE:
                label = numbers.table.label(position)
                raise InputError(
                    f'{numbers.table.source}: column "{label}" states no unit, and the charge counter suggests {unit}.'
                    f' State it, as in {flag} "{label}:{unit}".'
                )
