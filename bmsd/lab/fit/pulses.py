"""Read a Thevenin circuit off the rest that follows each steady load (Cui, Wang and Chen 2018, equations 3 to 5)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bmsd.lab.fit.runs import Run
from bmsd.lab.fit.samples import soc_of

_REST_C_RATE, _LOAD_C_RATE = 0.005, 0.1
# A load is steady while it stays within this share of its last value.
_STEADY = 0.05
_SHORTEST_LOAD_S, _SHORTEST_REST_S, _FEWEST_ROWS = 2.0, 30.0, 10
# The recovery is over, but for 5 %, after this many time constants.
_SETTLED = 3.0
# The rested voltage is the mean over this last share of the rest, which averages the noise away.
_TAIL = 0.1


class Pulse(NamedTuple):
    soc: float
    ocv_v: float
    series_ohm: float
    """From the jump when the load stops."""
    polarisation_ohm: float
    """From the recovery after the jump."""
    time_constant_s: float


def _rests(run: Run, capacity_ah: float) -> Iterator[slice]:
    """Those that are long enough, and follow a measured load."""
    resting = np.r_[False, (abs(run.current_a) < _REST_C_RATE * capacity_ah) & run.measured, False]
    for first, past in np.flatnonzero(np.diff(resting)).reshape(-1, 2):
        long_enough = past - first >= _FEWEST_ROWS and run.time_s[past - 1] - run.time_s[first] >= _SHORTEST_REST_S
        if first and long_enough and np.isfinite(run.voltage_v[first - 1]):
            yield slice(first, past)


def _read(run: Run, rest: slice, capacity_ah: float) -> Pulse | None:
    last = rest.start - 1
    amps = run.current_a[last]
    if abs(amps) < _LOAD_C_RATE * capacity_ah:
        return None
    before = np.flatnonzero(abs(run.current_a[:last] - amps) > _STEADY * abs(amps))
    load_s = run.time_s[last] - run.time_s[before[-1] if len(before) else 0]
    time_s, voltage_v = run.time_s[rest], run.voltage_v[rest]
    ocv_v = voltage_v[time_s >= time_s[-1] - _TAIL * np.ptp(time_s)].mean()
    series_ohm, left_ohm = (voltage_v[0] - run.voltage_v[last]) / amps, (ocv_v - voltage_v) / amps
    # The time spent short of the mark, since noise crosses it many times.
    tau_s = np.diff(time_s) @ (left_ohm[:-1] > np.exp(-_SETTLED) * left_ohm[0]) / _SETTLED
    if load_s < _SHORTEST_LOAD_S or min(series_ohm, left_ohm[0], tau_s) <= 0:
        return None
    # The paper's pulses fill the capacitor. A shorter one shows only a part of its resistance.
    polarisation_ohm = left_ohm[0] / -np.expm1(-load_s / tau_s)
    return Pulse._make(map(float, (soc_of(run, capacity_ah)[last], ocv_v, series_ohm, polarisation_ohm, tau_s)))


def identify_pulses(runs: Sequence[Run], capacity_ah: float) -> list[Pulse]:
    """One circuit for each steady load that ends in a rest. The runs must be anchored."""
    return [pulse for run in runs for rest in _rests(run, capacity_ah) if (pulse := _read(run, rest, capacity_ah))]
