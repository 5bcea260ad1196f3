"""The filters of every cell in a string."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bmsd.base.arrays import Bools, Floats, Ints
from bmsd.base.jit import SameTypes
from bmsd.cell import CellModel
from bmsd.cell.chemistry import UNMEASURED_C
from bmsd.cell.equations import new_factors
from bmsd.cell.layout import BRANCH, CHARGE_SCALE, DISCHARGE_SCALE, TIME_CONSTANT
from bmsd.cell.tabulate import branch_column
from bmsd.estimate import key_on, layout, outlook, saved
from bmsd.estimate.batch import run_batch
from bmsd.estimate.layout import Bank
from bmsd.estimate.settings import EstimatorSettings
from bmsd.estimate.summary import summarise_all
from bmsd.estimate.tuning import choose_factors, tune

# Current samples kept for voltages that arrive late, and how long a voltage waits for the current of its moment.
_CURRENTS_KEPT, _WAIT_S = 64, 60.0
# A cell with a high resistance has it both ways: the correlation of the two.
_ALIKE = 0.95


class Readings(NamedTuple):
    """Cell voltages in time order. A NaN voltage is not used, and a NaN temperature keeps the last one."""

    time_s: Floats
    row: Ints
    voltage_v: Floats
    temperature_c: Floats


class Trace(NamedTuple):
    """The estimates just after each reading."""

    soc: Floats
    soc_bound: Floats
    capacity_ah: Floats
    capacity_bound_ah: Floats
    resistance_ohm: Floats
    peak_discharge_a: Floats


_NO_READINGS = Readings(np.empty(0), np.empty(0, np.int64), np.empty(0), np.empty(0))
_TRACED = (
    layout.OUT_SOC,
    layout.OUT_SOC_BOUND,
    layout.OUT_CAPACITY,
    layout.OUT_CAPACITY_BOUND,
    layout.OUT_RESISTANCE,
    layout.OUT_PEAK,
)


class _Output:
    """One column of the summary, as an array by cell that is NaN until the cell has started."""

    def __init__(self, column: int) -> None:
        self._column = column

    def __get__(self, estimator: "Estimator", _owner: type) -> Floats:
        return estimator._summarised()[:, self._column]


def _plain(values: ArrayLike, dtype: type = np.float64) -> Any:
    """One array type for the kernels, so that they are compiled once."""
    array: Any = np.asarray(values, dtype).ravel()
    return array if array.flags.writeable else array.copy()


class Estimator:
    """One state filter and one parameter filter for each cell. It reads no clock: time is an argument."""

    soc = _Output(layout.OUT_SOC)
    soc_bound = _Output(layout.OUT_SOC_BOUND)
    capacity_ah = _Output(layout.OUT_CAPACITY)
    capacity_bound_ah = _Output(layout.OUT_CAPACITY_BOUND)
    resistance_ohm = _Output(layout.OUT_RESISTANCE)
    resistance_bound_ohm = _Output(layout.OUT_RESISTANCE_BOUND)
    drain_a = _Output(layout.OUT_DRAIN)
    """The current that the sensor does not see: its offset, and the cell's own leak."""
    drain_bound_a = _Output(layout.OUT_DRAIN_BOUND)
    residual_v = _Output(layout.OUT_RESIDUAL)
    """The last voltage, less the one expected."""
    residual_bound_v = _Output(layout.OUT_RESIDUAL_BOUND)

    def __init__(
        self, model: CellModel, cells: int, settings: EstimatorSettings | None = None, initial_soc: float | None = None
    ) -> None:
        self.model, self.settings = model, settings or EstimatorSettings()
        self._tuning, self._factors = tune(model, self.settings, initial_soc), choose_factors(model, self.settings)
        self._bank = self._blank(cells)
        states = self._bank.state.shape[1]
        self._scratch = np.zeros((layout.SCRATCH_ROWS, branch_column(model.tables.branches, TIME_CONSTANT) + states))
        self._points = np.zeros((3 * states + 1, states)) if self.settings.filter == "sigma-point" else None
        self._no_bleed_a, self._clock_s = np.zeros(cells), np.zeros(cells)
        self._run_batch = SameTypes(run_batch), SameTypes(run_batch)
        """Without a trace, and with one."""
        self._forget_clock()

    def _blank(self, cells: int) -> Bank:
        tables, (tracked, limits) = self.model.tables, self._factors
        states = BRANCH + tables.branches + layout.ERROR_STATES
        untracked = np.tile(limits[:, layout.PRIOR_VARIANCE], (cells, 1))
        untracked[:, tracked] = 0.0
        notes = np.zeros((cells, layout.NOTES))
        notes[:, layout.TEMPERATURE] = UNMEASURED_C
        prior = np.diag(limits[:, layout.PRIOR_VARIANCE])
        if self.settings.model_error:
            both = [DISCHARGE_SCALE, CHARGE_SCALE]
            prior[both, both[::-1]] = _ALIKE * prior[DISCHARGE_SCALE, DISCHARGE_SCALE]
        return Bank(
            state=np.zeros((cells, states)),
            covariance=np.zeros((cells, states, states)),
            factors=new_factors(tables, cells),
            factor_covariance=np.tile(prior[np.ix_(tracked, tracked)], (cells, 1, 1)),
            sensitivity=np.zeros((cells, len(tracked), states)),
            untracked_variance=untracked,
            notes=notes,
        )

    def _forget_clock(self) -> None:
        self._current_time_s, self._current_a = np.empty(0), np.empty(0)
        self._waiting = _NO_READINGS
        self._summary: Floats | None = None

    def _filters(self) -> tuple[Any, Any, Any, Bank, Floats]:
        return self.model.tables, self._tuning, self._factors, self._bank, self._scratch

    def _summarised(self) -> Floats:
        if self._summary is None:
            self._summary = np.full((len(self._clock_s), layout.OUTPUTS), np.nan)
            summarise_all(*self._filters(), self._summary)
        return self._summary

    @property
    def started(self) -> Bools:
        return np.asarray(self._bank.notes[:, layout.PHASE] != layout.COLD)

    @property
    def contradicted(self) -> Bools:
        """The first voltage since key-on refuted the saved SOC, so the cell started again from that voltage."""
        return np.asarray(self._bank.notes[:, layout.CONTRADICTED] != 0)

    @property
    def temperature_c(self) -> Floats:
        return self._bank.notes[:, layout.TEMPERATURE].copy()

    def _due(self, readings: Readings, newest_s: float) -> Readings:
        """The readings up to the newest current. The rest wait."""
        if len(self._waiting.time_s):
            readings = Readings._make(map(np.concatenate, zip(self._waiting, readings, strict=True)))
        time_s, self._waiting = readings.time_s, _NO_READINGS
        if not len(time_s) or time_s.max() <= newest_s:
            return readings
        due = time_s <= newest_s
        waiting = ~due & (time_s > time_s[-1] - _WAIT_S)
        self._waiting = Readings._make(each[waiting] for each in readings)
        return Readings._make(each[due] for each in readings)

    def update(
        self,
        current_time_s: Floats,
        current_a: Floats,
        readings: Readings,
        bleed_a: Floats | None = None,
        trace_min_voltage_v: float | None = None,
    ) -> Trace | None:
        """Count every current sample, and use each voltage once, with the current of its own moment.

        Readings newer than the newest current wait for the next call. `bleed_a` is extra discharge, by cell.
        With `trace_min_voltage_v` (NaN where it is not rated) this returns a row for each reading that was due.
        """
        if not len(self._current_a) and len(current_a):
            self._clock_s[:] = current_time_s[0]
        times_s = np.concatenate((self._current_time_s, current_time_s), dtype=float)
        amps = np.concatenate((self._current_a, current_a), dtype=float)
        self._current_time_s, self._current_a = times_s[-_CURRENTS_KEPT:], amps[-_CURRENTS_KEPT:]
        due = self._due(readings, times_s[-1] if len(amps) else -np.inf)
        trace = None if trace_min_voltage_v is None else np.full((len(due.row), layout.OUTPUTS), np.nan)
        if len(amps):
            self._summary = None
            self._run_batch[trace is not None](
                *self._filters(),
                self._points,
                self._clock_s,
                times_s,
                amps,
                self._no_bleed_a if bleed_a is None else _plain(bleed_a),
                _plain(due.time_s),
                _plain(due.row, np.int64),
                _plain(due.voltage_v),
                _plain(due.temperature_c),
                trace,
                float(trace_min_voltage_v or 0.0),
            )
        return None if trace is None else Trace._make(trace[:, column] for column in _TRACED)

    def _present_a(self) -> float:
        return float(self._current_a[-1]) if len(self._current_a) else 0.0

    def peak_current_a(
        self, horizons_s: ArrayLike, voltage_v: float, charging: bool, ceiling_a: float = np.inf
    ) -> Floats:
        """By horizon and cell: the largest current, up to `ceiling_a`, that stays inside `voltage_v` with a margin."""
        horizons = _plain(horizons_s)
        peak_a = np.full((len(horizons), len(self._clock_s)), np.nan)
        way = -1.0 if charging else 1.0
        outlook.peak_currents(
            *self._filters(), self._present_a(), horizons, float(voltage_v), way, float(ceiling_a), peak_a
        )
        return peak_a

    def voltage_after_v(self, horizon_s: float, current_a: float) -> Floats:
        """Each cell's expected voltage after a constant current."""
        voltage_v = np.full(len(self._clock_s), np.nan)
        outlook.voltages_after(*self._filters(), self._present_a(), float(horizon_s), float(current_a), voltage_v)
        return voltage_v

    def key_on(self, off_s: float | None, unsaved_s: float = 0.0) -> None:
        """Carry the state over a time off, which may be unknown, and over `unsaved_s` of running before it.

        Each cell's next voltage corrects its SOC, or contradicts it.
        """
        if unsaved_s > 0:
            branch_a = self._bank.state[:, BRANCH : -layout.ERROR_STATES]
            key_on.widen_for_unseen_current(self.model, self._bank, unsaved_s, abs(branch_a).max(axis=1, initial=0.0))
        key_on.rest(self.model, self._tuning, self._factors, self._bank, off_s)
        self._forget_clock()

    def lose_current(self, duration_s: float, current_a: float) -> None:
        """Widen the bounds for a time in which the current, last seen at `current_a`, was not measured."""
        key_on.widen_for_unseen_current(self.model, self._bank, duration_s, current_a)
        self._forget_clock()

    def reset_cell(self, row: int) -> None:
        """Forget all about one cell, as when it was replaced."""
        for own, blank in zip(self._bank, self._blank(1), strict=True):
            own[row] = blank[0]
        self._tuning = self._tuning._replace(initial_soc=np.nan)
        self._summary = None

    def warm_up(self) -> None:
        """Compile all that a tick needs, or load it from the cache."""
        other = Estimator(self.model, 1, self.settings)
        other.update(np.zeros(1), np.zeros(1), _NO_READINGS)
        other.peak_current_a([1.0], 1.0, charging=False)
        other.voltage_after_v(1.0, 0.0)
        other._summarised()

    def save(self) -> dict[str, Any]:
        return saved.dump(self._factors, self._bank)

    def restore(self, data: dict[str, Any]) -> None:
        """Raises InputError, and changes nothing, where `data` does not fit. Call `key_on` next."""
        self._bank = saved.load(data, self._factors, self._blank(len(self._clock_s)))
        self._forget_clock()
