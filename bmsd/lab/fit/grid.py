"""The nodes of the fitted tables, and the normal equations over them.

The unknowns are the OCV on a fine grid of SOC, then a block by column, temperature and coarse SOC. The block's first
column is what temperature adds to the OCV.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from bmsd.base.arrays import Floats, Ints
from bmsd.cell import layout
from bmsd.cell.tabulate import FORMULA_GRID, arrhenius, branch_column
from bmsd.lab.fit.forms import Form
from bmsd.lab.fit.samples import Samples

# Closer at the ends, where all curves bend. Each grid holds the nodes of the coarser one.
_SOC = np.array([0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.985, 1])
_OCV_SOC: Floats = np.sort(np.r_[0:1001:25, 5, 10, 15, 35, 965, 985, 990, 995]) / 1000
# Logs nearer than the first share a node, and nodes further apart than the second get one between them.
_NEAREST_C, _FURTHEST_C, _MOST_TEMPERATURES = 7.0, 16.0, 9


def _temperatures_c(samples: Samples) -> Floats:
    medians = sorted(np.median(samples.temperature_c[samples.run == n]) for n in np.unique(samples.run))
    low_c, high_c = np.quantile(samples.temperature_c, [0.01, 0.99], weights=samples.worth, method="inverted_cdf")
    nearest_c = max(_NEAREST_C, (high_c - low_c) / (_MOST_TEMPERATURES - 1))
    groups = [[medians[0]]]
    for median_c in medians[1:]:
        if median_c - groups[-1][0] < nearest_c:
            groups[-1].append(median_c)
        else:
            groups.append([median_c])
    nodes = [float(np.mean(group)) for group in groups]
    if len(groups) > 1:
        nodes[0], nodes[-1] = medians[0], medians[-1]
    nodes = [low_c] * bool(nodes[0] - low_c > nearest_c) + nodes + [high_c] * bool(high_c - nodes[-1] > nearest_c)
    filled = [np.linspace(low, high, int((high - low) / _FURTHEST_C) + 2) for low, high in pairwise(nodes)]
    return np.unique(np.round(np.concatenate([nodes, *filled])))


def _columns(form: Form) -> list[int]:
    columns = [layout.OCV, *[layout.HYSTERESIS_V] * form.hysteresis, *[layout.INSTANT_V] * form.instant]
    columns += [layout.DISCHARGE_OHM, layout.CHARGE_OHM]
    parts = (layout.LINEAR_OHM, layout.SATURATING_OHM, layout.CHARGE_SATURATING_OHM)[: 3 if form.general else 1]
    return columns + [branch_column(k, part) for k in range(form.branches) for part in parts]


def _between(values: Floats, nodes: Floats) -> tuple[Ints, Floats]:
    """The node below each value, and its share of the way to the next."""
    place = np.interp(values, nodes, np.arange(len(nodes)))
    low = np.clip(place.astype(np.int64), 0, max(len(nodes) - 2, 0))
    return low, place - low


@dataclass(frozen=True)
class Grid:
    ocv_soc: Floats
    soc: Floats
    temperature_c: Floats
    columns: Sequence[int]

    @cached_property
    def block(self) -> Ints:
        """The number of each unknown, by column, temperature and SOC."""
        shape = len(self.columns), len(self.temperature_c), len(self.soc)
        return len(self.ocv_soc) + np.arange(np.prod(shape)).reshape(shape)

    @property
    def unknowns(self) -> int:
        return len(self.ocv_soc) + self.block.size

    def of(self, column: int) -> Ints:
        """One column's unknowns, by temperature and SOC."""
        return np.asarray(self.block[self.columns.index(column)])

    def corners(self, soc: Floats, temperature_c: Floats) -> tuple[Ints, Floats]:
        """For each point, its four nodes as flat indices by temperature and SOC, and their shares."""
        (t, warmth), (z, past) = _between(temperature_c, self.temperature_c), _between(soc, self.soc)
        rows = np.stack([t, np.minimum(t + 1, len(self.temperature_c) - 1)], 1) * len(self.soc)
        nodes = rows[:, :, None] + np.stack([z, z + 1], 1)[:, None, :]
        shares = np.stack([1 - warmth, warmth], 1)[:, :, None] * np.stack([1 - past, past], 1)[:, None, :]
        return nodes.reshape(-1, 4), shares.reshape(-1, 4)


def choose_grid(form: Form, samples: Samples) -> Grid:
    return Grid(FORMULA_GRID if form.formula_ocv else _OCV_SOC, _SOC, _temperatures_c(samples), _columns(form))


class Design:
    """The samples, sorted into the cells of the grid. Each cell touches few unknowns, so its share is one product."""

    def __init__(self, grid: Grid, samples: Samples) -> None:
        self.grid, self._voltage_v = grid, samples.voltage_v
        self.nodes, self.shares = grid.corners(samples.soc, samples.temperature_c)
        self._fine, self._past = _between(samples.soc, grid.ocv_soc)
        edge_c = np.clip(samples.temperature_c, grid.temperature_c[0], grid.temperature_c[-1])
        # Past the last node, resistance follows the same law as in the model that is loaded.
        resistive = np.array(grid.columns) >= layout.DISCHARGE_OHM
        self._beyond = np.where(resistive, arrhenius(samples.temperature_c, edge_c)[:, None], 1.0)
        key = self.nodes[:, 0] * len(grid.ocv_soc) + self._fine
        order = np.argsort(key, kind="stable")
        self._cells = np.split(order, np.flatnonzero(np.diff(key[order])) + 1)

    def normal_equations(self, weights: Floats, precision: Floats) -> tuple[Floats, Floats, float]:
        """X'WX, X'Wv and v'Wv, where `precision` is W's diagonal."""
        grid, root = self.grid, np.sqrt(precision)
        normal, right = np.zeros((grid.unknowns, grid.unknowns)), np.zeros(grid.unknowns)
        weights, flat = weights[:, grid.columns] * self._beyond, grid.block.reshape(len(grid.columns), -1)
        corners = 4 if len(grid.temperature_c) > 1 else 2
        for rows in self._cells:
            block = (weights[rows, :, None] * self.shares[rows, None, :corners]).reshape(len(rows), -1)
            local = np.column_stack([1 - self._past[rows], self._past[rows], block]) * root[rows, None]
            unknowns = np.r_[self._fine[rows[0]] + np.arange(2), flat[:, self.nodes[rows[0], :corners]].ravel()]
            normal[np.ix_(unknowns, unknowns)] += local.T @ local
            right[unknowns] += local.T @ (self._voltage_v[rows] * root[rows])
        return normal, right, float(precision @ self._voltage_v**2)

    def interpolate(self, table: Floats) -> Floats:
        """A table by temperature and SOC, at each sample."""
        return np.asarray((table.ravel()[self.nodes] * self.shares).sum(axis=1))

    def gather(self, values: Floats) -> Floats:
        """The sum of the samples' values at each node, by temperature and SOC."""
        shape = self.grid.block.shape[1:]
        sums = np.bincount(self.nodes.ravel(), (self.shares * values[:, None]).ravel(), shape[0] * shape[1])
        return np.asarray(sums, dtype=float).reshape(shape)

    def parts_v(self, weights: Floats, x: Floats) -> Floats:
        """What each column adds to each sample's voltage."""
        parts = np.zeros_like(weights)
        for n, column in enumerate(self.grid.columns):
            parts[:, column] = weights[:, column] * self._beyond[:, n] * self.interpolate(x[self.grid.block[n]])
        parts[:, layout.OCV] += x[self._fine] + self._past * (x[self._fine + 1] - x[self._fine])
        return parts
