"""The compiled loop that gathers the evidence against each cell voltage.

The tests need no state estimate, so a filter that has gone wrong cannot dismiss the readings that would mend it.
Thresholds are shares of the cell's mid voltage, so that they serve a 12 V block as they do a lithium cell.
"""

import math
from typing import Any

import numpy as np

from bmsd.base.arrays import Bools, Floats, Ints
from bmsd.base.jit import leaf

# A jump is more than this share, plus what the recent load explains in a cell that is empty or aged.
JUMP, JUMP_RESISTANCES = 0.02, 4.0
JUMP_DOUBLES_AFTER_S = 10.0  # slow logs may move further between their rows
JUMP_IS_REAL_AFTER_S = 1.0
LOAD_MEMORY_S = 20.0

# Neighbours must part by this share, plus what a change of load can explain, within about WIRE_MEMORY_S.
WIRE, WIRE_MEMORY_S = 0.08, 5.0

STUCK_STEP = 0.008  # several counts of the coarsest converters
STUCK_PEER_STEP = 0.005  # the other cells' movement that counts as one missed step

# The sign test compares abrupt changes: the band between these times, gathered over SIGN_MEMORY_S.
SIGN_FAST_S, SIGN_SLOW_S, SIGN_MEMORY_S = 0.5, 4.0, 10.0
# The same changes show each cell's resistance. They are forgotten as new ones come, not with time: this much of
# (share of mid voltage)^2 x seconds is remembered, which is about ten steps of 1C.
STEPS_MEMORY = 4e-3

CELL = np.dtype(
    [
        (name, np.float64)
        for name in (
            "time_s",  # the last possible reading, with its voltage, current and resistance
            "voltage_v",
            "current_a",
            "resistance_ohm",
            "peak_a",
            "swing_a",  # how far the current has lately moved
            "level_v",  # the last that was no jump
            "jumped_s",
            "wire_s",  # the last reading, even an impossible one, without the drop in the resistance
            "wire_v",
            "base_v",  # the same smoothed, and the last reading's distance from it
            "rise_v",
            "wire_gap_v",  # while the wire to the next cell is broken: their difference before it broke
            "changed_s",
            "step_a",
            "step_sign",
            "missed_steps",
            "peers_v",
            "peer_steps",
            "fast_v",
            "slow_v",
            "fast_a",
            "slow_a",
            "sum_xx",
            "sum_xy",
            "sum_yy",
            "steps_xx",
            "steps_xy",
            "steps_yy",
        )
    ]
)
SCALE = np.dtype([(name, np.float64) for name in ("mid_v", "low_v", "high_v", "held_v", "scan_s", "peers_v")])


@leaf
def _share(dt_s: float, tau_s: float) -> float:
    return dt_s / (dt_s + tau_s)


@leaf
def _begin(
    cell: Any,
    time_s: float,
    voltage_v: float,
    current_a: float,
) -> None:
    cell.time_s = cell.changed_s = time_s
    cell.level_v = cell.fast_v = cell.slow_v = voltage_v
    cell.step_a = cell.fast_a = cell.slow_a = current_a
    cell.peak_a = cell.swing_a = cell.step_sign = cell.missed_steps = cell.peer_steps = 0.0
    cell.sum_xx = cell.sum_xy = cell.sum_yy = cell.steps_xx = cell.steps_xy = cell.steps_yy = 0.0
    cell.voltage_v = cell.jumped_s = cell.peers_v = math.nan


@leaf
def _jumped(cell: Any, scale: Any, dt_s: float) -> bool:
    """A lone jump is held back. One that stays is the cell's new level."""
    explained_v = JUMP * scale.mid_v * (1 + dt_s / JUMP_DOUBLES_AFTER_S)
    explained_v += JUMP_RESISTANCES * cell.resistance_ohm * cell.peak_a
    if abs(cell.voltage_v - cell.level_v) > explained_v:
        if math.isnan(cell.jumped_s):
            cell.jumped_s = cell.time_s
        if cell.time_s - cell.jumped_s < JUMP_IS_REAL_AFTER_S:
            return True
    cell.level_v, cell.jumped_s = cell.voltage_v, math.nan
    return False


@leaf
def _stuck(cell: Any, scale: Any, repeated: bool) -> bool:
    """Count the steps that an unchanged value has missed. A taper is one step: each must reverse the last."""
    if not repeated:
        cell.changed_s, cell.step_a, cell.peers_v = cell.time_s, cell.current_a, math.nan
        cell.step_sign = cell.missed_steps = cell.peer_steps = 0.0
        return False
    if cell.voltage_v > scale.held_v and cell.current_a < 0:
        # A charger may be holding it, which neither adds to the evidence nor takes any away.
        cell.step_a, cell.step_sign, cell.peers_v = cell.current_a, 0.0, math.nan
    step_a = cell.current_a - cell.step_a
    if step_a * cell.step_sign > 0:
        cell.step_a = cell.current_a
    elif abs(step_a) * cell.resistance_ohm > STUCK_STEP * scale.mid_v:
        cell.step_a, cell.step_sign = cell.current_a, math.copysign(1.0, step_a)
        cell.missed_steps += 1
    if cell.time_s - cell.changed_s > scale.scan_s and not math.isnan(scale.peers_v):
        if math.isnan(cell.peers_v):
            cell.peers_v = scale.peers_v
        cell.peer_steps = max(cell.peer_steps, abs(scale.peers_v - cell.peers_v) / (STUCK_PEER_STEP * scale.mid_v))
    return bool(cell.missed_steps > 0 or cell.peer_steps > 2)


@leaf
def _gather_steps(cell: Any, scale: Any, dt_s: float) -> None:
    fast, slow, kept = _share(dt_s, SIGN_FAST_S), _share(dt_s, SIGN_SLOW_S), 1 - _share(dt_s, SIGN_MEMORY_S)
    cell.fast_v += fast * (cell.voltage_v - cell.fast_v)
    cell.slow_v += slow * (cell.voltage_v - cell.slow_v)
    cell.fast_a += fast * (cell.current_a - cell.fast_a)
    cell.slow_a += slow * (cell.current_a - cell.slow_a)
    x, y = cell.resistance_ohm * (cell.fast_a - cell.slow_a), cell.fast_v - cell.slow_v
    # Only a growing load counts: a charger that tapers while the voltage climbs would look like the wrong sign.
    weight = 1 - kept if abs(cell.fast_a) > abs(cell.slow_a) else 0.0
    cell.sum_xx = kept * cell.sum_xx + weight * x * x
    cell.sum_xy = kept * cell.sum_xy + weight * x * y
    cell.sum_yy = kept * cell.sum_yy + weight * y * y
    if abs(x) > STUCK_STEP / 2 * scale.mid_v:
        weight = min(dt_s, SIGN_SLOW_S)
        kept = 1 - _share(weight * x * x, STEPS_MEMORY * scale.mid_v**2)
        cell.steps_xx = kept * (cell.steps_xx + weight * x * x)
        cell.steps_xy = kept * (cell.steps_xy + weight * x * y)
        cell.steps_yy = kept * (cell.steps_yy + weight * y * y)


@leaf
def _follow_wire(cell: Any, time_s: float, unloaded_v: float, possible: bool) -> None:
    if possible and math.isnan(cell.base_v):
        cell.wire_s, cell.base_v = time_s, unloaded_v
    cell.rise_v = unloaded_v - cell.base_v
    if possible:
        cell.base_v += _share(max(time_s - cell.wire_s, 0.0), WIRE_MEMORY_S) * cell.rise_v
    cell.wire_s, cell.wire_v = time_s, unloaded_v


@leaf
def _follow_swing(cell: Any, time_s: float, current_a: float) -> None:
    if not math.isnan(cell.time_s):
        kept_a = cell.swing_a * (1 - _share(max(time_s - cell.time_s, 0.0), 2 * WIRE_MEMORY_S))
        cell.swing_a = max(abs(current_a - cell.slow_a), abs(current_a - cell.current_a), kept_a)


@leaf
def _judge_wire(lower: Any, upper: Any, scale: Any) -> None:
    lower_v, upper_v = lower.wire_v, upper.wire_v
    if math.isnan(lower.wire_gap_v):
        apart_v = lower.rise_v - upper.rise_v
        # Each of the two may have been read on the wrong side of a step, and in opposite ways.
        load_v = lower.resistance_ohm * lower.swing_a + upper.resistance_ohm * upper.swing_a
        if abs(apart_v) > WIRE * scale.mid_v + load_v and abs(lower.rise_v + upper.rise_v) < abs(apart_v) / 2:
            lower.wire_gap_v = lower_v - upper_v - apart_v
    elif min(abs(lower_v - upper_v - lower.wire_gap_v), abs(lower_v - upper_v)) < WIRE * scale.mid_v / 2:
        lower.wire_gap_v, lower.base_v, upper.base_v = math.nan, lower_v, upper_v
        lower.rise_v = upper.rise_v = 0.0


@leaf
def weigh_readings(
    cells: Any,
    scales: Any,
    time_s: Floats,
    row: Ints,
    voltage_v: Floats,
    current_a: Floats,
    resistance_ohm: Floats,
    trusted: Bools,
) -> None:
    scale, last = scales[0], len(cells) - 1
    for k in range(len(row)):
        n = row[k]
        cell = cells[n]
        trusted[k], possible = False, scale.low_v < voltage_v[k] < scale.high_v
        # A broken wire often leaves one cell at nothing and the next at their sum, so these count here.
        if abs(voltage_v[k]) < 2 * scale.high_v:
            _follow_swing(cell, time_s[k], current_a[k])
            _follow_wire(cell, time_s[k], voltage_v[k] + resistance_ohm[k] * current_a[k], possible)
            if n > 0:
                _judge_wire(cells[n - 1], cell, scale)
            if n < last:
                _judge_wire(cell, cells[n + 1], scale)
        if not possible:
            continue
        if math.isnan(cell.time_s):
            _begin(cell, time_s[k], voltage_v[k], current_a[k])
        dt_s, repeated = max(time_s[k] - cell.time_s, 0.0), voltage_v[k] == cell.voltage_v
        cell.peak_a = max(abs(current_a[k]), cell.peak_a * (1 - _share(dt_s, LOAD_MEMORY_S)))
        if dt_s > JUMP_IS_REAL_AFTER_S:
            cell.peak_a = max(cell.peak_a, abs(cell.current_a))
        cell.time_s, cell.voltage_v = time_s[k], voltage_v[k]
        cell.current_a, cell.resistance_ohm = current_a[k], resistance_ohm[k]

        jumped, stuck = _jumped(cell, scale, dt_s), _stuck(cell, scale, repeated)
        if not jumped:
            _gather_steps(cell, scale, dt_s)
        broken = not (math.isnan(cell.wire_gap_v) and (n == 0 or math.isnan(cells[n - 1].wire_gap_v)))
        trusted[k] = not (jumped or stuck or broken)
        if broken:
            # The first of the pair to report could not yet be told from a change of load.
            for earlier in range(max(k - 2, 0), k):
                if abs(row[earlier] - n) == 1 and not math.isnan(cells[min(row[earlier], n)].wire_gap_v):
                    trusted[earlier] = False
