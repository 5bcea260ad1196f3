"""The voltage as a curve over SOC, for where its tangent misleads."""

import math
from typing import NamedTuple

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner, seldom
from bmsd.cell import equations
from bmsd.cell.layout import HYSTERESIS_V, OCV, SMOOTH_SLOPE, SOC, VOLTAGE_ERROR, Tables
from bmsd.estimate.layout import OTHER_ROW, OTHER_SLOPE, ROW, TEMPERATURE, WEIGHT, Bank
from bmsd.estimate.linearise import variance_at_rest
from bmsd.estimate.tuning import Tuning

# Gauss's two points in a segment.
_POINTS = 0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12)
# A knee is looked for this far from the estimate, in these many steps.
_REACH, _STEPS = 0.1, 20


@inner
def voltage_at(tables: Tables, scratch: Floats, soc: float, temperature_c: float, columns: int) -> float:
    """After `linearise`: the model's voltage at another SOC, all else being equal. Only the first `columns` count."""
    row = scratch[OTHER_ROW, :columns]
    equations.look_up(tables, soc, temperature_c, row, scratch[OTHER_SLOPE])
    return equations.total(scratch[WEIGHT], row, OCV)


@inner
def _node(tables: Tables, t: int, warmth: float, z: int, column: int) -> float:
    cooler = tables.values[t, z, column]
    return float(cooler + warmth * (tables.values[t + 1, z, column] - cooler))


@inner
def soc_at(tables: Tables, ocv_v: float, temperature_c: float) -> float:
    """The inverse of the OCV."""
    t, warmth = equations.temperature_segment(tables, temperature_c)
    low, high = 0, len(tables.soc) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if _node(tables, t, warmth, middle, OCV) < ocv_v else (low, middle)
    low_v, high_v = _node(tables, t, warmth, low, OCV), _node(tables, t, warmth, high, OCV)
    share = min(max((ocv_v - low_v) / max(high_v - low_v, 1e-12), 0.0), 1.0)
    return float(tables.soc[low] + (tables.soc[high] - tables.soc[low]) * share)


class Rested(NamedTuple):
    """What a filter believes of its cell's voltage at rest."""

    voltage_v: float
    variance: float
    hysteresis: float
    """The weight of the table of hysteresis in that voltage."""
    hysteresis_variance: float


@inner
def _edge_v(tables: Tables, tuning: Tuning, rested: Rested, t: int, warmth: float, z: int, side: float) -> float:
    """How far the rested voltage is above the most (`side` 1) or the least (-1) that this node's SOC could show."""
    hysteresis_v = _node(tables, t, warmth, z, HYSTERESIS_V)
    variance = rested.variance + rested.hysteresis_variance * hysteresis_v**2
    variance += variance_at_rest(tuning, _node(tables, t, warmth, z, VOLTAGE_ERROR), hysteresis_v)
    model_v = _node(tables, t, warmth, z, OCV) + rested.hysteresis * hysteresis_v
    return rested.voltage_v - model_v - side * tuning.room_sigmas * math.sqrt(variance)


@inner
def possible(tables: Tables, tuning: Tuning, rested: Rested, temperature_c: float, side: float) -> float:
    """The lowest SOC (`side` 1) or the highest (-1) that could show this voltage, each by its own error."""
    t, warmth = equations.temperature_segment(tables, temperature_c)
    low, high = 0, len(tables.soc) - 1
    low_v = max(_edge_v(tables, tuning, rested, t, warmth, low, side), 1e-12)
    high_v = min(_edge_v(tables, tuning, rested, t, warmth, high, side), 0.0)
    while high - low > 1:
        middle = (low + high) // 2
        above_v = _edge_v(tables, tuning, rested, t, warmth, middle, side)
        low, low_v, high, high_v = (middle, above_v, high, high_v) if above_v > 0 else (low, low_v, middle, above_v)
    return float(tables.soc[low] + (tables.soc[high] - tables.soc[low]) * low_v / (low_v - high_v))


@seldom
def best_line(
    tables: Tables,
    tuning: Tuning,
    scratch: Floats,
    soc: float,
    width: float,
    below: float,
    above: float,
    temperature_c: float,
) -> tuple[float, float, float]:
    """The least-squares line through the OCV, from `below` under this SOC to `above` over it.

    Returns its voltage at `soc`, its slope, and the variance of the error at rest with what the line misses.
    All three change smoothly with the arguments, and fade into the tangent's as `width` falls to narrow.
    """
    row, grid = scratch[OTHER_ROW, : HYSTERESIS_V + 1], tables.soc
    equations.look_up(tables, soc, temperature_c, row, scratch[OTHER_SLOPE])
    here_v, tangent = row[OCV], row[SMOOTH_SLOPE]
    at_rest = variance_at_rest(tuning, row[VOLTAGE_ERROR], row[HYSTERESIS_V])
    if width <= tuning.narrow:
        return here_v, tangent, at_rest
    t, warmth = equations.temperature_segment(tables, temperature_c)
    k, low = equations.soc_segment(tables, max(soc - below, min(soc, 0.0)))
    high = min(soc + above, max(soc, 1.0))
    mass = error = z = v = zz = zv = vv = 0.0
    next_v, next_error_v = _node(tables, t, warmth, k, OCV), _node(tables, t, warmth, k, VOLTAGE_ERROR)
    while k < len(grid) - 1 and grid[k] < high:
        start, end, start_v, start_error_v = max(grid[k], low), min(grid[k + 1], high), next_v, next_error_v
        next_v, next_error_v = _node(tables, t, warmth, k + 1, OCV), _node(tables, t, warmth, k + 1, VOLTAGE_ERROR)
        for point in _POINTS:
            at = start + point * (end - start)
            away, part = at - soc, (at - grid[k]) / (grid[k + 1] - grid[k])
            weight = (end - start) * (1.0 - (away / (above if away > 0 else below)) ** 2) ** 2
            more_v = start_v + part * (next_v - start_v) - here_v
            mass, z, v = mass + weight, z + weight * away, v + weight * more_v
            zz, zv, vv = zz + weight * away * away, zv + weight * away * more_v, vv + weight * more_v * more_v
            error += weight * (start_error_v + part * (next_error_v - start_error_v)) ** 2
        k += 1
    z, v = z / mass, v / mass
    zz, zv, vv = zz / mass - z * z, zv / mass - z * v, vv / mass - v * v
    if not zz > 0:
        return here_v, tangent, at_rest
    slope, share = max(zv / zz, 0.0), min(width / tuning.narrow - 1.0, 1.0)
    more = tuning.rest_gain**2 * (error / mass - row[VOLTAGE_ERROR] ** 2)
    more += tuning.bend_gain**2 * max(vv - slope * zv, 0.0)
    return here_v + share * (v - slope * z), tangent + share * (slope - tangent), at_rest + share * more


@seldom
def slope_to_knee(tables: Tables, bank: Bank, c: int, scratch: Floats, innovation: float) -> float:
    """After `linearise`: the secant to a nearby SOC that would explain a surprising voltage, or 0.

    A cell that has lost capacity meets the knee at empty early, while the estimate is still where the curve is flat.
    """
    soc, columns = bank.state[c, SOC], tables.values.shape[2]
    here_v = equations.total(scratch[WEIGHT], scratch[ROW, :columns], OCV)
    for step in range(1, _STEPS + 1):
        away = math.copysign(_REACH * step / _STEPS, innovation)
        more_v = voltage_at(tables, scratch, soc + away, bank.notes[c, TEMPERATURE], columns) - here_v
        if more_v / innovation >= 1.0:
            return more_v / away
    return 0.0
