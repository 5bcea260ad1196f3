"""Run a whole cycler log through the filters at once."""

import math
from itertools import pairwise

import numpy as np

from bmsd.base.arrays import Floats, Ints
from bmsd.estimate import Estimator, Readings, Trace
from bmsd.pack.key_on import TimeOff, key_on
from bmsd.pack.screen import VoltageScreen, possible_current, possible_temperature
from bmsd.pack.sensors import load_a

# Cyclers log a rest sparsely, so only a longer gap than this is a time off.
LOG_GAP_S = 900.0
_READINGS_AT_ONCE = 500_000


def _temperatures_c(temperature_c: Floats | None, shape: tuple[int, ...]) -> Floats:
    """By row and cell. A blank keeps the last value, and blanks at the start take the first."""
    if temperature_c is None:
        return np.broadcast_to(math.nan, shape)
    given = np.reshape(temperature_c, (shape[0], -1))
    known = possible_temperature(given)
    last = np.maximum.accumulate(np.where(known, np.arange(shape[0])[:, None], -1), axis=0)
    filled = np.take_along_axis(np.where(known, given, math.nan), np.where(last < 0, known.argmax(axis=0), last), 0)
    if (measured := known.any(axis=0)).any():
        filled[:, ~measured] = filled[:, measured].mean(axis=1, keepdims=True)
    return np.broadcast_to(filled if filled.shape[1] == shape[1] else filled.mean(axis=1, keepdims=True), shape)


def _stretches(time_s: Floats, counted: Ints) -> list[Ints]:
    """The rows that have a current, cut at each gap."""
    return np.split(counted, np.flatnonzero(np.diff(time_s[counted]) > LOG_GAP_S) + 1) if len(counted) else []


def trace(
    estimator: Estimator, time_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats | None
) -> dict[str, Floats]:
    """The estimates after each row, by row and cell. They are NaN before the first voltage, and inside a gap."""
    model, cells = estimator.model, voltage_v.shape[1]
    columns = {name: np.full(voltage_v.shape, math.nan) for name in Trace._fields}
    if not len(time_s):
        return columns
    counted = np.flatnonzero(possible_current(current_a, model) & np.isfinite(time_s))
    time_s = np.fmax.accumulate(np.where(np.isfinite(time_s), time_s, math.nan))
    temperature_c = _temperatures_c(temperature_c, voltage_v.shape)
    screen = VoltageScreen(model, cells, LOG_GAP_S)
    lowest_v = model.ratings.voltage_min_v or math.nan
    before = None
    for stretch in _stretches(time_s, counted):
        first, last = int(stretch[0]), int(stretch[-1])
        if before is not None:
            time_off = TimeOff(float(time_s[first] - time_s[before]), load_a(current_a[before], model))
            key_on(estimator, time_off, load_a(current_a[first], model))
            screen.forget()
        screen.judge_first(np.arange(cells), voltage_v[first])
        # Each part ends on a row that has a current, so that no reading waits for the next part.
        rows_at_once = max(_READINGS_AT_ONCE // cells, 1)
        for start, stop in pairwise([first, *(stretch[rows_at_once:-1:rows_at_once] + 1), last + 1]):
            rows = slice(start, stop)
            currents = stretch[slice(*np.searchsorted(stretch, (start, stop)))]
            amps = current_a[rows]
            if len(currents) < len(amps):
                amps = np.interp(time_s[rows], time_s[currents], current_a[currents])
            times_s, row = np.repeat(time_s[rows], cells), np.tile(np.arange(cells), stop - start)
            volts, degrees = voltage_v[rows].ravel(), temperature_c[rows].ravel()
            trusted = screen.judge(times_s, row, volts, np.repeat(amps, cells), degrees)
            readings = Readings(times_s, row, np.where(trusted, volts, math.nan), degrees)
            part = estimator.update(time_s[currents], current_a[currents], readings, trace_min_voltage_v=lowest_v)
            for values, estimates in zip(columns.values(), part or (), strict=True):
                values[rows] = estimates.reshape(-1, cells)
        held = slice(last + 1, last + int(np.searchsorted(time_s[last:], time_s[last] + LOG_GAP_S, "right")))
        for values in columns.values():
            values[held] = values[last]
        before = last
    return columns
