"""Where each quantity stands in the arrays that the compiled equations use."""

from typing import NamedTuple

from bmsd.base.arrays import Floats, Ints

# A cell's state. The current through the resistor of each RC branch follows, from BRANCH on.
SOC, HYSTERESIS, BRANCH = range(3)

# What tells one cell from the model: factors that are 1 for a new cell, and DRAIN, in capacities per hour.
# SOC is linear in DEPLETION, the model's capacity over the cell's.
DEPLETION, DISCHARGE_SCALE, CHARGE_SCALE, DRAIN, EFFICIENCY, HYSTERESIS_SIZE, HYSTERESIS_RATE, FACTORS = range(8)
# From FACTORS on, each branch has:
WEIGHT, SLOWNESS, FACTORS_PER_BRANCH = range(3)

# The columns of the tables. The voltage is a weighted sum of those from OCV on.
# SMOOTH_SLOPE is the OCV's slope with no step at the nodes, since a filter would take each step for news.
VOLTAGE_ERROR, LOAD_ERROR, CHARGE_ERROR, SMOOTH_SLOPE = range(4)
OCV, HYSTERESIS_V, INSTANT_V, DISCHARGE_OHM, CHARGE_OHM, COLUMNS = range(4, 10)
# From COLUMNS on, each branch has:
TIME_CONSTANT, LINEAR_OHM, SATURATING_OHM, CHARGE_SATURATING_OHM, COLUMNS_PER_BRANCH = range(5)


class Tables(NamedTuple):
    """A cell model on one grid, which reaches well past the SOC and temperatures that a cell meets."""

    values: Floats
    """By temperature, SOC and column."""
    soc: Floats
    temperature_c: Floats
    segment: Ints
    """The grid segment in which each equal slice of the SOC range starts, to save a search."""
    branches: int
    capacity_ah: float
    charge_efficiency: float
    hysteresis_rate: float
    knee_current_a: float
    """0 where no resistance saturates."""
    rest_current_a: float
    """Below this a current has no direction."""
    soc_sets_time_constants: bool
