"""The measurement update of one cell's filters.

This is Plett's dual EKF (2004, part 3, table 3) with two additions that keep the correlation between state and
parameters: the parameter filter counts the state's uncertainty as noise, and the state follows each change of the
parameters along its total derivative. With them the pair equals one joint filter, and its bounds stay honest.
"""

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner, seldom
from bmsd.cell.layout import (
    HYSTERESIS,
    SOC,
)
from bmsd.estimate.layout import (
    BY_FACTOR,
    BY_STATE,
    DIRECT,
    FACTOR_GAIN,
    HIGHEST,
    LOWEST,
    STATE_GAIN,
    USUAL_STATES,
    USUAL_TRACKED,
    Bank,
    Factors,
)

# An estimate may pass empty or full by this much: a cell can be charged further than the one that was fitted.
_OVERSHOOT = 0.1


@inner
def is_usual(bank: Bank) -> bool:
    return bool(bank.state.shape[1] == USUAL_STATES and bank.sensitivity.shape[1] == USUAL_TRACKED)


@inner
def _soc_variance(bank: Bank, c: int, tracked: int) -> float:
    variance = bank.covariance[c, SOC, SOC]
    for a in range(tracked):
        for b in range(tracked):
            variance += bank.sensitivity[c, a, SOC] * bank.factor_covariance[c, a, b] * bank.sensitivity[c, b, SOC]
    return max(float(variance), 0.0)


@inner
def soc_variance(bank: Bank, c: int) -> float:
    """The variance of SOC, with that which comes from the factors."""
    tracked = bank.sensitivity.shape[1]
    return _soc_variance(bank, c, USUAL_TRACKED) if tracked == USUAL_TRACKED else _soc_variance(bank, c, tracked)


@inner
def factor_variance(factors: Factors, bank: Bank, c: int, factor: int) -> float:
    for a in range(len(factors.tracked)):
        if factors.tracked[a] == factor:
            return max(float(bank.factor_covariance[c, a, a]), 0.0)
    return float(bank.untracked_variance[c, factor])


@inner
def _spread(bank: Bank, c: int, scratch: Floats, states: int, tracked: int) -> tuple[float, float]:
    from_state = from_factors = 0.0
    for i in range(states):
        product = 0.0
        for j in range(states):
            product += bank.covariance[c, i, j] * scratch[BY_STATE, j]
        scratch[STATE_GAIN, i] = product
        from_state += product * scratch[BY_STATE, i]
    for a in range(tracked):
        derivative = scratch[DIRECT, a]
        for i in range(states):
            derivative += scratch[BY_STATE, i] * bank.sensitivity[c, a, i]
        scratch[DIRECT, a] = derivative
    for a in range(tracked):
        product = 0.0
        for b in range(tracked):
            product += bank.factor_covariance[c, a, b] * scratch[DIRECT, b]
        scratch[FACTOR_GAIN, a] = product
        from_factors += product * scratch[DIRECT, a]
    return max(from_state, 0.0), max(from_factors, 0.0)


@inner
def spread(bank: Bank, c: int, scratch: Floats) -> tuple[float, float]:
    """The variance of the expected output that comes from the state, and that from the factors.

    Leaves P C' in STATE_GAIN, the output's total derivatives in DIRECT, and their product with the factors'
    covariance in FACTOR_GAIN.
    """
    if is_usual(bank):
        return _spread(bank, c, scratch, USUAL_STATES, USUAL_TRACKED)
    if bank.state.shape[1] == USUAL_STATES:
        return _spread(bank, c, scratch, USUAL_STATES, bank.sensitivity.shape[1])
    return _spread(bank, c, scratch, bank.state.shape[1], bank.sensitivity.shape[1])


@seldom
def spread_again(factors: Factors, bank: Bank, c: int, scratch: Floats) -> tuple[float, float]:
    """After `spread`, once a derivative or the covariance has changed."""
    for a in range(len(factors.tracked)):
        scratch[DIRECT, a] = scratch[BY_FACTOR, factors.tracked[a]]
    return _spread(bank, c, scratch, bank.state.shape[1], len(factors.tracked))


@inner
def _correct(
    factors: Factors,
    bank: Bank,
    c: int,
    scratch: Floats,
    innovation: float,
    variance: float,
    from_factors: float,
    states: int,
    tracked: int,
) -> None:
    state = bank.state[c]
    per_variance, per_whole = 1.0 / variance, 1.0 / (variance + from_factors)
    for i in range(states):
        gain = scratch[STATE_GAIN, i]
        state[i] += gain * per_variance * innovation
        for j in range(states):
            bank.covariance[c, i, j] -= gain * scratch[STATE_GAIN, j] * per_variance
    for a in range(tracked):
        factor, gain = factors.tracked[a], scratch[FACTOR_GAIN, a]
        before = bank.factors[c, factor]
        after = before + gain * per_whole * innovation
        after = min(max(after, factors.limits[factor, LOWEST]), factors.limits[factor, HIGHEST])
        bank.factors[c, factor] = after
        for b in range(tracked):
            bank.factor_covariance[c, a, b] -= gain * scratch[FACTOR_GAIN, b] * per_whole
        pull = scratch[DIRECT, a] * per_variance
        for i in range(states):
            bank.sensitivity[c, a, i] -= scratch[STATE_GAIN, i] * pull
            state[i] += bank.sensitivity[c, a, i] * (after - before)
    state[SOC] = min(max(state[SOC], -_OVERSHOOT), 1.0 + _OVERSHOOT)
    state[HYSTERESIS] = min(max(state[HYSTERESIS], -1.0), 1.0)


@inner
def correct(
    factors: Factors, bank: Bank, c: int, scratch: Floats, innovation: float, variance: float, from_factors: float
) -> None:
    """After `spread`: the Kalman update. `variance` is the innovation's, were the factors known."""
    states, tracked = bank.state.shape[1], len(factors.tracked)
    if is_usual(bank):
        _correct(factors, bank, c, scratch, innovation, variance, from_factors, USUAL_STATES, USUAL_TRACKED)
    elif states == USUAL_STATES:
        _correct(factors, bank, c, scratch, innovation, variance, from_factors, USUAL_STATES, tracked)
    else:
        _correct(factors, bank, c, scratch, innovation, variance, from_factors, states, tracked)


@seldom
def measure_soc(factors: Factors, bank: Bank, c: int, scratch: Floats, soc: float, variance: float) -> None:
    """A whole update, by a measurement of SOC itself. It overwrites what `linearise` left in BY_STATE."""
    states, tracked = bank.state.shape[1], len(factors.tracked)
    for i in range(scratch.shape[1]):
        scratch[BY_STATE, i] = scratch[DIRECT, i] = 0.0
    scratch[BY_STATE, SOC] = 1.0
    from_state, from_factors = _spread(bank, c, scratch, states, tracked)
    _correct(factors, bank, c, scratch, soc - bank.state[c, SOC], from_state + variance, from_factors, states, tracked)
