"""What the current sensor's offset means for the states other than SOC."""

import math

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner
from bmsd.cell import equations
from bmsd.cell.layout import BRANCH, DRAIN, HYSTERESIS, HYSTERESIS_RATE, Tables
from bmsd.estimate.layout import DECAY, Bank, Factors


@inner
def less_offset(tables: Tables, bank: Bank, c: int, current_a: float) -> float:
    """The current that polarises the cell.

    The tracked drain may be an offset, which is in the reading, or a leak, which never passes the cell's resistance.
    So it can explain a current away, but cannot make one up.
    """
    net_a = current_a + bank.factors[c, DRAIN] * tables.capacity_ah
    return float(min(max(net_a, min(current_a, 0.0)), max(current_a, 0.0)))


@inner
def creep(
    tables: Tables,
    factors: Factors,
    bank: Bank,
    c: int,
    scratch: Floats,
    hysteresis: float,
    net_a: float,
    per_ampere: float,
) -> tuple[float, float]:
    """At rest, move hysteresis from its old value again. Returns the SOC travelled, and that which may have been.

    Hours of offset and noise would turn it over, so it moves only with the lasting current, and only past its doubt.
    """
    lasting_a, unseen = bank.state[c, BRANCH + tables.branches - 1], 0.0
    if abs(lasting_a) <= tables.rest_current_a:
        net_a = lasting_a
    for a in range(len(factors.tracked)):
        if factors.tracked[a] == DRAIN:
            unseen = math.sqrt(max(bank.factor_covariance[c, a, a], 0.0)) * tables.capacity_ah * per_ampere
    travel, toward = abs(net_a) * per_ampere, -math.copysign(1.0, net_a)
    turned = max(travel - unseen, 0.0) * tables.hysteresis_rate * bank.factors[c, HYSTERESIS_RATE]
    scratch[DECAY, HYSTERESIS] = equations.decayed(turned)
    bank.state[c, HYSTERESIS] = toward + scratch[DECAY, HYSTERESIS] * (hysteresis - toward)
    return travel, unseen
