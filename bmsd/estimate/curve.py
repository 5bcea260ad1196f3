"""The voltage as a curve over SOC, for where its tangent misleads. All of these follow `linearise`."""

import math

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner
from bmsd.cell import equations
from bmsd.cell.layout import OCV, SOC, Tables
from bmsd.estimate.layout import (
    BY_STATE,
    CORRECTED,
    OTHER_ROW,
    OTHER_SLOPE,
    REST_ERROR,
    ROW,
    TEMPERATURE,
    WEIGHT,
    WIDTH,
    Bank,
)
from bmsd.estimate.tuning import Tuning

# The range of SOC is sampled at this many points to each side, so many standard deviations apart.
_POINTS, _POINT_STEP = 3, 0.7
# A knee is looked for this far from the estimate, in these many steps.
_REACH, _STEPS = 0.1, 20


@inner
def voltage_at(tables: Tables, scratch: Floats, soc: float, temperature_c: float, columns: int) -> float:
    """The model's voltage at another SOC, all else being equal. Only the first `columns` count."""
    row = scratch[OTHER_ROW, :columns]
    equations.look_up(tables, soc, temperature_c, row, scratch[OTHER_SLOPE])
    return equations.total(scratch[WEIGHT], row, OCV)


@inner
def straighten(tables: Tables, tuning: Tuning, bank: Bank, c: int, scratch: Floats, sigma: float) -> float:
    """Where SOC is uncertain, put the best line through its range in place of the tangent.

    What the line misses is a function of SOC, as the error at rest is, and joins it. Returns the change in the
    expected voltage.
    """
    soc, at_rest = bank.state[c, SOC], bank.state.shape[1] + REST_ERROR
    here_v = scratch[ROW, OCV]
    # The range narrows only as charge moves. Else each narrowing would steepen the line, and so narrow it further.
    width = bank.notes[c, WIDTH] = min(max(bank.notes[c, WIDTH], sigma), tuning.widest * sigma)
    # Its centre leaves out the latest corrections. A slope that moved with the innovations would pump SOC along.
    centre = -min(max(bank.notes[c, CORRECTED], -width), width)
    mass = z = v = zz = zv = vv = 0.0
    for point in range(-_POINTS, _POINTS + 1):
        away = centre + _POINT_STEP * point * width
        if not point or min(soc, 0.0) <= soc + away <= max(soc, 1.0):
            weight = math.exp(-0.5 * (_POINT_STEP * point) ** 2)
            more_v = voltage_at(tables, scratch, soc + away, bank.notes[c, TEMPERATURE], OCV + 1) - here_v
            mass, z, v = mass + weight, z + weight * away, v + weight * more_v
            zz, zv, vv = zz + weight * away * away, zv + weight * away * more_v, vv + weight * more_v * more_v
    z, v = z / mass, v / mass
    zz, zv, vv = zz / mass - z * z, zv / mass - z * v, vv / mass - v * v
    if not zz > 0:
        return 0.0
    slope, before_v = max(zv / zz, 0.0), scratch[BY_STATE, at_rest]
    # It fades in, since the filter would take a step between the two for news.
    share = min(sigma / tuning.narrow - 1.0, 1.0)
    scratch[BY_STATE, SOC] += share * (slope - scratch[BY_STATE, SOC])
    scratch[BY_STATE, at_rest] = math.sqrt(before_v**2 + share * tuning.bend_gain**2 * max(vv - slope * zv, 0.0))
    return float(share * (v - slope * z) + (scratch[BY_STATE, at_rest] - before_v) * bank.state[c, at_rest])


@inner
def slope_to_knee(tables: Tables, bank: Bank, c: int, scratch: Floats, innovation: float) -> float:
    """The secant to a nearby SOC that would explain a surprising voltage, or 0.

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
