"""Charge that makes gas and is not stored, as in lead-acid."""

import math

from bmsd.base.jit import inner, seldom
from bmsd.cell.layout import SOC
from bmsd.estimate.correct import soc_variance
from bmsd.estimate.layout import Bank

ONSET_SOC = 0.7
# Overcharge by this much leaves no doubt that a cell is full, however sure the filter was before.
_FULL_SIGMA = 0.01


@inner
def share(soc: float) -> float:
    """From 0 where gassing begins to 1 at full."""
    return max(soc - ONSET_SOC, 0.0) / (1.0 - ONSET_SOC)


@seldom
def hold_full(bank: Bank, c: int, kept: float) -> None:
    """Keep this share of SOC's distance from full, and of its error."""
    bank.state[c, SOC] = 1.0 - kept * max(1.0 - bank.state[c, SOC], 0.0)
    for i in range(bank.state.shape[1]):
        bank.covariance[c, SOC, i] *= kept
        bank.covariance[c, i, SOC] *= kept
    for a in range(bank.sensitivity.shape[1]):
        bank.sensitivity[c, a, SOC] *= kept


@seldom
def overcharge(bank: Bank, c: int) -> None:
    """SOC stops at full, and the more charge is lost there, the surer it is that the cell is full."""
    kept = math.exp((1.0 - bank.state[c, SOC]) / (_FULL_SIGMA + math.sqrt(soc_variance(bank, c))))
    hold_full(bank, c, kept)
