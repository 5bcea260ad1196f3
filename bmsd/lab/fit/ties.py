"""What a form ties together: the tables as a linear map of fewer, bounded parameters."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bmsd.base.arrays import Bools, Floats
from bmsd.cell import layout
from bmsd.cell.schema import Formula
from bmsd.cell.tabulate import branch_column
from bmsd.lab.fit.forms import Form
from bmsd.lab.fit.grid import Grid

# No cell is without a series resistance. This share of its 10 s resistance keeps the power limits finite.
_LEAST_SERIES = 0.1
FORMULA_TERMS = 5
# Logarithms bend a formula back by up to this share of the voltage in its last percent, as in Han's table 1.
_TURNS_BACK = 0.03


class Ties(NamedTuple):
    tables: sparse.csr_array
    """The unknowns of the grid are this times the parameters, of which the OCV's come first."""
    lowest: Floats


def formula(k: Floats) -> Formula:
    return Formula(polynomial=(k[0], k[1]), inverse=k[2], log=k[3], log_complement=k[4])


def runs_wild(ocv_v: Floats, seen: Bools) -> bool:
    """Whether a formula, past the SOC that the logs show, turns back or leaves what a cell could do."""
    low, high = np.flatnonzero(seen)[[0, -1]]
    back_v = max(ocv_v[: low + 1].max() - ocv_v[low], ocv_v[high] - ocv_v[high:].min())
    return bool(back_v > _TURNS_BACK * ocv_v[low] or ocv_v.min() < 0.5 * ocv_v[low] or ocv_v.max() > 1.5 * ocv_v[high])


def tie(form: Form, grid: Grid, least_slope_v: float, typical_ohm: Floats) -> Ties:
    if form.formula_ocv:
        ocv = np.column_stack([formula(unit)(grid.ocv_soc) for unit in np.eye(FORMULA_TERMS)])
        lowest = [np.full(FORMULA_TERMS, -np.inf)]
    else:
        ocv = np.tri(len(grid.ocv_soc))
        lowest = [np.r_[0.0, least_slope_v * np.diff(grid.ocv_soc)]]

    branches = [branch_column(k, layout.LINEAR_OHM) for k in range(form.branches)]
    signed = [layout.OCV, *branches * form.zero_gain, *[layout.INSTANT_V] * form.formula_ocv]
    varies = form.general and len(grid.temperature_c) > 1
    own = [column for column in grid.columns if column != layout.OCV or varies]
    own = own[:-1] if form.zero_gain else own
    by_column = np.array([[column == each for each in own] for column in grid.columns], dtype=float)
    if form.zero_gain:
        by_column[-1] = [-(each in branches) for each in own]
    by_soc = np.eye(len(grid.soc)) if form.over_soc else np.ones((len(grid.soc), 1))
    by_node = sparse.kron(sparse.eye_array(len(grid.temperature_c)), by_soc)
    for column in own:
        series = form.general and column in (layout.DISCHARGE_OHM, layout.CHARGE_OHM)
        least = -np.inf if column in signed else series * _LEAST_SERIES
        lowest.append(np.repeat(least * typical_ohm, by_soc.shape[1]))
    return Ties(sparse.csr_array(sparse.block_diag([ocv, sparse.kron(by_column, by_node)])), np.concatenate(lowest))
