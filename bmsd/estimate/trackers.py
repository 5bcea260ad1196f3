"""The lighter options of Plett 2004, part 3, section 4: the SOC pseudo-measurement and two scalar trackers."""

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner, seldom
from bmsd.cell import equations
from bmsd.cell.layout import CHARGE_SCALE, DEPLETION, DISCHARGE_OHM, DISCHARGE_SCALE, OCV, SOC, VOLTAGE_ERROR, Tables
from bmsd.estimate.correct import measure_soc
from bmsd.estimate.curve import soc_at
from bmsd.estimate.layout import (
    HIGHEST,
    LOWEST,
    OTHER_ROW,
    OTHER_SLOPE,
    ROW,
    SLOPE,
    TEMPERATURE,
    VARIANCE_PER_CAPACITY,
    WEIGHT,
    WINDOW_CHARGE,
    WINDOW_SOC,
    Bank,
    Factors,
)

# The crude models leave out hysteresis and relaxation, so what they get wrong lasts about this long.
_CRUDE_ERROR_TIME_S = 600.0
# The capacity tracker adds up its one-step equation over this much SOC, where the estimate's own noise matters less.
_WINDOW = 0.3


@seldom
def measure_crude_soc(
    tables: Tables, factors: Factors, bank: Bank, c: int, scratch: Floats, voltage_v: float, dt_s: float
) -> None:
    """After `linearise`: section 4.1, which takes OCV^-1(v + R i) for a measurement of SOC."""
    row, slope = scratch[OTHER_ROW, : OCV + 1], scratch[OTHER_SLOPE]
    drop_v = -equations.total(scratch[WEIGHT], scratch[ROW, : tables.values.shape[2]], DISCHARGE_OHM)
    soc = min(max(soc_at(tables, voltage_v + drop_v, bank.notes[c, TEMPERATURE]), 0.0), 1.0)
    equations.look_up(tables, soc, bank.notes[c, TEMPERATURE], row, slope)
    flattest = max(min(slope[OCV], scratch[SLOPE, OCV]), 1e-3)
    variance = ((3.0 * row[VOLTAGE_ERROR]) ** 2 + drop_v**2 + 1e-6) / flattest**2
    measure_soc(factors, bank, c, scratch, soc, variance * max(_CRUDE_ERROR_TIME_S / dt_s, 1.0))


@inner
def _scalar_update(
    factors: Factors, bank: Bank, c: int, factor: int, slope: float, innovation: float, noise: float, travel: float
) -> None:
    variance = bank.untracked_variance[c, factor] + factors.limits[factor, VARIANCE_PER_CAPACITY] * travel
    gain = variance * slope / (slope * variance * slope + noise)
    value = bank.factors[c, factor] + gain * innovation
    bank.factors[c, factor] = min(max(value, factors.limits[factor, LOWEST]), factors.limits[factor, HIGHEST])
    bank.untracked_variance[c, factor] = variance * (1.0 - gain * slope)


@seldom
def track_simply(
    tables: Tables,
    factors: Factors,
    bank: Bank,
    c: int,
    scratch: Floats,
    voltage_v: float,
    current_a: float,
    dt_s: float,
) -> None:
    """After `linearise`: section 4.2.1 with R as a multiple of the model's tables, then section 4.2.2."""
    row, notes = scratch[ROW, : tables.values.shape[2]], bank.notes[c]
    soc, soc_variance = bank.state[c, SOC], bank.covariance[c, SOC, SOC]
    factor = CHARGE_SCALE if current_a < 0 else DISCHARGE_SCALE
    if abs(current_a) > tables.rest_current_a:
        slope = equations.total(scratch[WEIGHT], row, DISCHARGE_OHM) / bank.factors[c, factor]
        noise = row[VOLTAGE_ERROR] ** 2 + scratch[SLOPE, OCV] ** 2 * soc_variance + 1e-6
        noise *= max(_CRUDE_ERROR_TIME_S / dt_s, 1.0)
        travel = abs(current_a) * dt_s / (equations.HOUR_S * tables.capacity_ah)
        innovation = voltage_v - equations.total(scratch[WEIGHT], row, OCV)
        _scalar_update(factors, bank, c, factor, slope, innovation, noise, travel)

    charge = notes[WINDOW_CHARGE]
    if notes[WINDOW_SOC] >= 0 and abs(charge) >= _WINDOW:
        miss = notes[WINDOW_SOC] - soc - charge * bank.factors[c, DEPLETION]
        # The state filter counts with this very capacity, so its SOC shows only the share of the miss that it corrects.
        drift = bank.untracked_variance[c, DEPLETION] * charge**2
        shown = drift / (drift + 2.0 * soc_variance)
        # The errors of SOC at the window's two ends are about half alike, so their difference is as large as one.
        _scalar_update(factors, bank, c, DEPLETION, shown * charge, miss, soc_variance, abs(charge))
    if notes[WINDOW_SOC] < 0 or abs(charge) >= _WINDOW:
        notes[WINDOW_SOC], notes[WINDOW_CHARGE] = soc, 0.0
