"""Choose the rows to fit to, and find what each column of the tables weighs in their voltages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmsd.base.arrays import Floats, Ints
from bmsd.base.jit import kernel
from bmsd.cell import equations
from bmsd.cell.layout import BRANCH, HYSTERESIS, SOC, Tables
from bmsd.lab.fit.runs import Run

_MOST_ROWS, _MOST_ROWS_OF_A_RUN = 150_000, 20_000
# Errors last long, so a run over the whole range of SOC is worth only about this many independent voltages at a steady
# current. Each change of current by 1C is worth some more, up to the most.
_STEADY_WORTH, _WORTH_OF_A_STEP, _MOST_WORTH = 150.0, 3.0, 1000.0
# On float, and for this long after, a lead-acid cell's voltage is that of its gassing.
_GASSING_SOC, _GASSING_S = 0.998, 4 * 3600.0


class Samples(NamedTuple):
    """Rows from all runs, one run after the other."""

    run: Ints
    row: Ints
    worth: Floats
    """How many independent voltages each stands for."""
    soc: Floats
    temperature_c: Floats
    current_a: Floats
    voltage_v: Floats


def soc_of(run: Run, capacity_ah: float) -> Floats:
    return 1 - run.charge_ah / capacity_ah


def _worth(run: Run, capacity_ah: float, loaded_only: bool, gasses: bool) -> Floats:
    """Half by time and half by charge, so that neither long rests nor short pulses drown the other."""
    soc, dt_s = soc_of(run, capacity_ah), run.dt_s
    usable = run.measured & (abs(soc - 0.5) < 0.55)
    if loaded_only:
        usable &= abs(run.current_a) > 0.002 * capacity_ah
    if gasses:
        gassing = (soc > _GASSING_SOC) & (run.current_a < -0.002 * capacity_ah)
        since_s = run.time_s - np.maximum.accumulate(np.where(gassing, run.time_s, -np.inf))
        usable &= (since_s > _GASSING_S) | (soc < _GASSING_SOC)
    # A row that opens a run or follows a gap is as a rule a rested voltage, and worth more than its own step.
    opens = np.r_[True, ~run.measured[:-1]]
    time_s = np.where(opens, 0.002 * np.ptp(run.time_s), np.minimum(dt_s, 0.01 * np.ptp(run.time_s))) * usable
    moved = abs(run.current_a) * dt_s * usable
    shares = time_s / max(time_s.sum(), 1e-9) + moved / max(moved.sum(), 1e-9)
    steps = abs(np.diff(run.current_a)) / capacity_ah
    whole = _STEADY_WORTH * np.clip(np.ptp(soc), 0.1, 1) + _WORTH_OF_A_STEP * steps[steps > 0.02].sum()
    return np.asarray(shares / 2 * min(whole, _MOST_WORTH))


def choose(runs: Sequence[Run], capacity_ah: float, loaded_only: bool = False, gasses: bool = False) -> Samples:
    parts = []
    for number, run in enumerate(runs):
        worth = _worth(run, capacity_ah, loaded_only, gasses)
        if np.count_nonzero(worth) > (most := max(min(_MOST_ROWS // len(runs), _MOST_ROWS_OF_A_RUN), 100)):
            # Drawn at uneven steps, so as not to fall in with a test's own period.
            marks = (np.arange(most) + np.random.default_rng(0).random(most)) * worth.sum() / most
            drawn = np.minimum(np.searchsorted(np.cumsum(worth), marks), np.flatnonzero(worth)[-1])
            worth = np.bincount(drawn, minlength=len(worth)) * worth.sum() / most
        row = np.flatnonzero(worth)
        columns = worth, soc_of(run, capacity_ah), run.temperature_c, run.current_a, run.voltage_v
        parts.append((np.full(len(row), number), row, *(each[row] for each in columns)))
    return Samples._make(map(np.concatenate, zip(*parts, strict=True)))


@kernel
def _weigh_rows(
    tables: Tables, factors: Floats, soc: Floats, temperature_c: Floats, current_a: Floats, dt_s: Floats, rows: Ints
) -> Floats:
    columns, state = tables.values.shape[2], np.zeros(BRANCH + tables.branches)
    weights = np.zeros((len(rows), columns))
    row, slope, decay = tables.values[0, 0].copy(), np.zeros(columns), np.zeros(len(state))
    # A cell is full only after a charge, and empty only after a discharge.
    state[HYSTERESIS] = sign = 1.0 if soc[0] > 0.95 else -1.0 if soc[0] < 0.1 else 0.0
    wanted = 0
    for step in range(rows[-1] + 1 if len(rows) else 0):
        if tables.soc_sets_time_constants:
            equations.look_up(tables, state[SOC], temperature_c[step], row, slope)
        equations.advance(tables, row, factors, state, current_a[step], dt_s[step], decay)
        state[SOC], sign = soc[step], equations.direction(tables, sign, current_a[step])
        if step == rows[wanted]:
            equations.weigh(tables, factors, state, current_a[step], sign, weights[wanted])
            wanted += 1
    return weights


def weigh_run(tables: Tables, run: Run, rows: Ints) -> Floats:
    """By row and column. Only the time constants, the knee and the hysteresis rate of `tables` matter."""
    inputs = soc_of(run, tables.capacity_ah), run.temperature_c, run.current_a, run.dt_s
    factors = equations.new_factors(tables, 1)[0]
    soc, temperature_c, current_a, dt_s = (np.array(each, dtype=float) for each in inputs)
    return _weigh_rows(tables, factors, soc, temperature_c, current_a, dt_s, rows)


def weigh_samples(tables: Tables, runs: Sequence[Run], samples: Samples) -> Floats:
    return np.concatenate([weigh_run(tables, run, samples.row[samples.run == n]) for n, run in enumerate(runs)])


@kernel
def look_up_rows(tables: Tables, soc: Floats, temperature_c: Floats) -> Floats:
    """The tables at each SOC and temperature, by row and column."""
    values, slope = np.empty((len(soc), tables.values.shape[2])), np.empty(tables.values.shape[2])
    for row in range(len(soc)):
        equations.look_up(tables, soc[row], temperature_c[row], values[row], slope)
    return values
