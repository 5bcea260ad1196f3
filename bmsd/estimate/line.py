"""The straight line that stands for the OCV in one cell's filter.

An EKF that takes a new tangent after each correction sees the same voltage along a new slope, and takes that for news.
On a plateau it so grows sure of a wrong SOC. Here a line moves only as charge is counted: its centre lags the estimate
by the CORRECTED since it was drawn. When it is drawn anew, the error at rest takes up the difference between the two
lines, so that the voltage expected, and its covariance with every state, stay as they were.
"""

import math

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner, seldom
from bmsd.cell.layout import HYSTERESIS, HYSTERESIS_V, OCV, SMOOTH_SLOPE, SOC, VOLTAGE_ERROR, Tables
from bmsd.estimate.correct import is_usual, measure_soc, soc_variance
from bmsd.estimate.curve import Rested, best_line, possible
from bmsd.estimate.layout import (
    ABOVE,
    BELOW,
    BY_STATE,
    CORRECTED,
    OTHER_ROW,
    REST_ERROR,
    ROW,
    STIR_VARIANCE,
    TEMPERATURE,
    USUAL_TRACKED,
    WEIGHT,
    WIDTH,
    Bank,
    Factors,
)
from bmsd.estimate.linearise import variance_at_rest
from bmsd.estimate.tuning import Tuning

REACH = 2.65
"""A line's weights reach this many widths to each side, which makes the width their standard deviation."""
# A line is drawn anew once its centre, width and ends are out by this share of its width. The ends count for less.
_STALE, _ENDS = 0.05, 0.3
# The error at rest takes up no more than this many standard deviations. The rest shows in the next innovation.
_PLAUSIBLE = 4.0
# The standard deviation of SOC is at most this share of the range that is possible.
_FILL = 0.25


@inner
def span(bank: Bank, c: int, width: float) -> None:
    """Draw a line around an SOC that was found afresh."""
    notes = bank.notes[c]
    notes[CORRECTED], notes[WIDTH], notes[BELOW], notes[ABOVE] = 0.0, width, REACH * width, REACH * width


@inner
def _loaded_variance(tuning: Tuning, bank: Bank, scratch: Floats) -> float:
    """What the load adds to the error at rest."""
    size_v = scratch[BY_STATE, bank.state.shape[1] + REST_ERROR]
    return max(
        float(size_v**2 - variance_at_rest(tuning, scratch[ROW, VOLTAGE_ERROR], scratch[ROW, HYSTERESIS_V])), 0.0
    )


@inner
def _drawn(tables: Tables, tuning: Tuning, bank: Bank, c: int, scratch: Floats) -> tuple[float, float, float]:
    """After `linearise`: the line's voltage at the estimate, its slope, and the size of the error at rest.

    Leaves the tables at the line's centre in OTHER_ROW.
    """
    notes = bank.notes[c]
    centre = bank.state[c, SOC] - notes[CORRECTED]
    centre_v, slope, at_rest = best_line(
        tables, tuning, scratch, centre, notes[WIDTH], notes[BELOW], notes[ABOVE], notes[TEMPERATURE]
    )
    return centre_v + slope * notes[CORRECTED], slope, math.sqrt(at_rest + _loaded_variance(tuning, bank, scratch))


@inner
def departure_v(tables: Tables, tuning: Tuning, bank: Bank, c: int, scratch: Floats) -> float:
    """After `linearise` at the estimate: how much more voltage the filter expects than that gave."""
    if bank.notes[c, WIDTH] <= tuning.narrow or not tuning.model_error:
        return 0.0
    line_v, _, size_v = _drawn(tables, tuning, bank, c, scratch)
    e = bank.state.shape[1] + REST_ERROR
    return float(line_v - scratch[ROW, OCV] + (size_v - scratch[BY_STATE, e]) * bank.state[c, e])


@inner
def _rested_variance(bank: Bank, c: int, slope: float, size_v: float, tracked: int) -> float:
    """Of the rested voltage that the filter believes in, which is the line's with the error at rest."""
    covariance, sensitivity, e = bank.covariance[c], bank.sensitivity[c], bank.state.shape[1] + REST_ERROR
    variance = slope**2 * covariance[SOC, SOC] + 2 * slope * size_v * covariance[SOC, e] + size_v**2 * covariance[e, e]
    for a in range(tracked):
        by_factor = slope * sensitivity[a, SOC] + size_v * sensitivity[a, e]
        for b in range(tracked):
            other = slope * sensitivity[b, SOC] + size_v * sensitivity[b, e]
            variance += by_factor * bank.factor_covariance[c, a, b] * other
    return max(float(variance), 0.0)


@inner
def _possible(
    tables: Tables, tuning: Tuning, bank: Bank, c: int, scratch: Floats, rested_v: float, variance: float
) -> tuple[float, float]:
    """The range of SOC whose OCV could be this rested voltage. A plateau ends sharply, which no line can say."""
    variance += _loaded_variance(tuning, bank, scratch) + bank.notes[c, STIR_VARIANCE]
    hysteresis, temperature_c = scratch[WEIGHT, HYSTERESIS_V], bank.notes[c, TEMPERATURE]
    rested_v += hysteresis * scratch[ROW, HYSTERESIS_V]
    rested = Rested(rested_v, variance, hysteresis, bank.covariance[c, HYSTERESIS, HYSTERESIS])
    return possible(tables, tuning, rested, temperature_c, 1.0), possible(tables, tuning, rested, temperature_c, -1.0)


@seldom
def _take_up(bank: Bank, c: int, error: float, kept: float, by_soc: float) -> None:
    """The error at rest becomes `error`. It is now `kept` times the old one, plus `by_soc` times SOC."""
    covariance, sensitivity, e = bank.covariance[c], bank.sensitivity[c], bank.state.shape[1] + REST_ERROR
    most = max(_PLAUSIBLE, abs(bank.state[c, e]))
    bank.state[c, e] = min(max(error, -most), most)
    for i in range(len(covariance)):
        covariance[e, i] = kept * covariance[e, i] + by_soc * covariance[SOC, i]
    for i in range(len(covariance)):
        covariance[i, e] = kept * covariance[i, e] + by_soc * covariance[i, SOC]
    for a in range(len(sensitivity)):
        sensitivity[a, e] = kept * sensitivity[a, e] + by_soc * sensitivity[a, SOC]


@inner
def straighten(
    tables: Tables, tuning: Tuning, bank: Bank, c: int, scratch: Floats, sigma: float
) -> tuple[float, float, float]:
    """After `linearise` at the line's centre: put the line's derivatives in BY_STATE. `sigma` is that of SOC.

    Returns the change in the expected voltage, and the range of SOC that is possible.
    """
    state, notes, row, e = bank.state[c], bank.notes[c], scratch[ROW], bank.state.shape[1] + REST_ERROR
    before_v = row[OCV] + scratch[BY_STATE, e] * state[e]
    line_v, slope, size_v = row[OCV] + row[SMOOTH_SLOPE] * notes[CORRECTED], row[SMOOTH_SLOPE], scratch[BY_STATE, e]
    if notes[WIDTH] > tuning.narrow:
        line_v, slope, size_v = _drawn(tables, tuning, bank, c, scratch)
    rested_v, width = line_v + size_v * state[e], max(sigma, tuning.narrow)
    low, high, below, above = -math.inf, math.inf, REACH * width, REACH * width
    if width > tuning.narrow:
        if is_usual(bank):
            variance = _rested_variance(bank, c, slope, size_v, USUAL_TRACKED)
        else:
            variance = _rested_variance(bank, c, slope, size_v, bank.sensitivity.shape[1])
        low, high = _possible(tables, tuning, bank, c, scratch, rested_v, variance)
        below, above = min(below, max(state[SOC] - low, width / 2)), min(above, max(high - state[SOC], width / 2))
    ends = abs(below - notes[BELOW]) + abs(above - notes[ABOVE])
    if abs(notes[CORRECTED]) + abs(width - notes[WIDTH]) + _ENDS * ends > _STALE * width:
        notes[CORRECTED], notes[WIDTH], notes[BELOW], notes[ABOVE] = 0.0, width, below, above
        line_v, new_slope, new_size_v = _drawn(tables, tuning, bank, c, scratch)
        # Hysteresis is looked up at the centre too.
        line_v += scratch[WEIGHT, HYSTERESIS_V] * (scratch[OTHER_ROW, HYSTERESIS_V] - row[HYSTERESIS_V])
        _take_up(bank, c, (rested_v - line_v) / new_size_v, size_v / new_size_v, (slope - new_slope) / new_size_v)
        slope, size_v = new_slope, new_size_v
    scratch[BY_STATE, SOC], scratch[BY_STATE, e] = slope, size_v
    return float(line_v + size_v * state[e] - before_v), low, high


@inner
def confine(
    tuning: Tuning, factors: Factors, bank: Bank, c: int, scratch: Floats, low: float, high: float, dt_s: float
) -> None:
    """Draw in a bound that is wider than what is possible. The estimate stays where it is."""
    soc = bank.state[c, SOC]
    if high - low < math.inf and low < soc < high:
        variance = soc_variance(bank, c)
        gain = min(dt_s / tuning.confining_time_s, 0.5) * (1.0 - (_FILL * (high - low)) ** 2 / variance)
        if gain > 0:
            measure_soc(factors, bank, c, scratch, soc, variance * (1.0 / gain - 1.0))
