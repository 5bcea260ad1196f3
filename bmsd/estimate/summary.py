"""The estimates in users' units, with their bounds."""

import math

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner, leaf
from bmsd.cell import equations
from bmsd.cell.layout import DEPLETION, DISCHARGE_SCALE, DRAIN, OCV, SOC, VOLTAGE_ERROR, Tables
from bmsd.estimate.correct import factor_variance, soc_variance
from bmsd.estimate.layout import (
    COLD,
    OTHER_ROW,
    OTHER_SLOPE,
    OUT_CAPACITY,
    OUT_CAPACITY_BOUND,
    OUT_DRAIN,
    OUT_DRAIN_BOUND,
    OUT_RESIDUAL,
    OUT_RESIDUAL_BOUND,
    OUT_RESISTANCE,
    OUT_RESISTANCE_BOUND,
    OUT_SOC,
    OUT_SOC_BOUND,
    PHASE,
    RESIDUAL,
    RESIDUAL_VARIANCE,
    SIGMAS,
    TEMPERATURE,
    Bank,
    Factors,
)
from bmsd.estimate.tuning import Tuning

# Part of the model's error returns in every cycle, where the filters take it to be new. The tuning's floors stand for
# that part. This is the most that it adds to the standard deviation of SOC.
_SOC_FLOOR = 0.005


@inner
def soc_sigma(tuning: Tuning, bank: Bank, c: int, error_v: float, slope_v: float) -> float:
    floor = min(tuning.soc_floor * error_v / max(slope_v, 1e-9), _SOC_FLOOR) if tuning.model_error else 0.0
    return math.sqrt(soc_variance(bank, c) + floor**2)


@inner
def summarise(
    tables: Tables, tuning: Tuning, factors: Factors, bank: Bank, c: int, scratch: Floats, out: Floats
) -> None:
    own, notes = bank.factors[c], bank.notes[c]
    row, slope = scratch[OTHER_ROW, : OCV + 1], scratch[OTHER_SLOPE]
    equations.look_up(tables, bank.state[c, SOC], notes[TEMPERATURE], row, slope)
    out[OUT_SOC] = min(max(bank.state[c, SOC], 0.0), 1.0)
    out[OUT_SOC_BOUND] = min(SIGMAS * soc_sigma(tuning, bank, c, row[VOLTAGE_ERROR], slope[OCV]), 1.0)
    out[OUT_CAPACITY] = tables.capacity_ah / own[DEPLETION]
    variance = factor_variance(factors, bank, c, DEPLETION) / own[DEPLETION] ** 2 + tuning.capacity_floor**2
    out[OUT_CAPACITY_BOUND] = SIGMAS * math.sqrt(variance) * out[OUT_CAPACITY]
    out[OUT_RESISTANCE] = tuning.nominal_resistance_ohm * own[DISCHARGE_SCALE]
    variance = (
        factor_variance(factors, bank, c, DISCHARGE_SCALE) + (tuning.resistance_floor * own[DISCHARGE_SCALE]) ** 2
    )
    out[OUT_RESISTANCE_BOUND] = SIGMAS * math.sqrt(variance) * tuning.nominal_resistance_ohm
    out[OUT_DRAIN] = own[DRAIN] * tables.capacity_ah
    out[OUT_DRAIN_BOUND] = SIGMAS * math.sqrt(factor_variance(factors, bank, c, DRAIN)) * tables.capacity_ah
    out[OUT_RESIDUAL] = notes[RESIDUAL]
    out[OUT_RESIDUAL_BOUND] = SIGMAS * math.sqrt(notes[RESIDUAL_VARIANCE])


@leaf
def summarise_all(tables: Tables, tuning: Tuning, factors: Factors, bank: Bank, scratch: Floats, out: Floats) -> None:
    for c in range(len(bank.state)):
        if bank.notes[c, PHASE] != COLD:
            summarise(tables, tuning, factors, bank, c, scratch, out[c])
