"""The arrays that the filters keep, each with one row for each cell."""

from typing import NamedTuple

from bmsd.base.arrays import Floats, Ints

# After the model's own states come three for its error, counted from the end:
# - at rest, in standard deviations. It belongs to a stretch of SOC, so waiting does not average it away.
# - in the relaxation, in volts. Polarisation stirs it up, and it dies down in minutes.
# - in the fast resistances, in standard deviations.
REST_ERROR, RELAXATION_ERROR, RESISTANCE_ERROR = -3, -2, -1
ERROR_STATES = 3
USUAL_STATES, USUAL_TRACKED = 9, 4
"""With the four branches of a fitted model, and the default parameters. Loops over this many are compiled unrolled."""

# What else is remembered of a cell. Those from WIDTH on describe its line (see line.py).
(
    PHASE,
    SIGN,
    TEMPERATURE,
    SINCE_READING_S,
    STIR_VARIANCE,
    RESIDUAL,
    RESIDUAL_VARIANCE,
    CONTRADICTED,
    WINDOW_SOC,
    WINDOW_CHARGE,
    AGE_S,
    NEXT_SEARCH_S,
    WIDTH,
    CORRECTED,
    BELOW,
    ABOVE,
    NOTES,
) = range(17)

# The values of PHASE. A starting cell has a guess, and has used no voltage yet.
COLD, RUNNING, KEYED_ON, STARTING = range(4)

# The columns of a summary.
(
    OUT_SOC,
    OUT_SOC_BOUND,
    OUT_CAPACITY,
    OUT_CAPACITY_BOUND,
    OUT_RESISTANCE,
    OUT_RESISTANCE_BOUND,
    OUT_DRAIN,
    OUT_DRAIN_BOUND,
    OUT_RESIDUAL,
    OUT_RESIDUAL_BOUND,
    OUT_PEAK,
    OUTPUTS,
) = range(12)

SIGMAS = 3.0
"""A bound is this many standard deviations."""


class Bank(NamedTuple):
    state: Floats
    covariance: Floats
    """Of the state, were the factors known. The whole is this plus sensitivity * factor_covariance * sensitivity'."""
    factors: Floats
    factor_covariance: Floats
    """Of the factors that the dual filter tracks."""
    sensitivity: Floats
    """The total derivative of the state estimate by each tracked factor."""
    untracked_variance: Floats
    """By factor; 0 for those that the dual filter tracks."""
    notes: Floats


class Factors(NamedTuple):
    """What is the same for every cell's factors."""

    tracked: Ints
    limits: Floats
    """By factor, with the columns below."""


PRIOR_VARIANCE, VARIANCE_PER_CAPACITY, VARIANCE_PER_S, LOWEST, HIGHEST = range(5)

# Scratch space: the rows of one array, each long enough for any use.
(
    ROW,
    SLOPE,
    WEIGHT,
    OTHER_ROW,
    OTHER_SLOPE,
    OTHER_WEIGHT,
    OTHER_STATE,
    DECAY,
    STEP_BY_SOC,
    STEP_BY_FACTOR,
    BY_STATE,
    BY_FACTOR,
    DIRECT,
    STATE_GAIN,
    FACTOR_GAIN,
    SCRATCH_ROWS,
) = range(16)
