"""Run the engine over a log."""

import numpy as np

from bmsd.base.errors import InputError
from bmsd.cell import CellModel
from bmsd.lab.logs.log import Log
from bmsd.lab.report import ESTIMATES, Columns
from bmsd.pack import Engine, EngineSettings
from bmsd.pack.measurements import SensorLayout

# Load and charge take a cell's voltage outside its OCV range, but not by this factor for most of a log.
_VOLTAGE_MARGIN = 1.25
_ABOVE_FULL = 1.07
# A log's current is taken to be of another unit, or of a larger cell, when it passes this for long.
_MAX_C_RATE = 50
# No cell gives or takes this many capacities in one go, even aged or on float charge.
_MAX_CAPACITIES = 1.5


def misfits(log: Log, model: CellModel) -> list[str]:
    """Signs that the log is not of the model's cell. A voltage that it cannot have is refused."""
    empty_v, full_v = model.ocv_v(np.array([0.0, 1.0]))
    for cell, voltage_v in enumerate(np.nanmedian(log.voltage_v, axis=0), 1):
        if not empty_v / _VOLTAGE_MARGIN < voltage_v < full_v * _VOLTAGE_MARGIN:
            raise InputError(
                f"{log.name}: cell {cell} is at about {voltage_v:.4g} V, but {model.name} rests between {empty_v:.3g}"
                f" and {full_v:.3g} V. Give --cell a model of this cell (`bmsd fit` makes one). If that is a whole"
                " pack's voltage or not in volts, name the cells' columns with --voltage-column COLUMN[:UNIT]."
            )
    return [*model.oddities(), *_voltage_misfits(log, model), *_current_misfits(log, model)]


def _voltage_misfits(log: Log, model: CellModel) -> list[str]:
    """No cell stands far above its full OCV unless it is being charged."""
    full_v, uncharged_v = model.ocv_v(np.array([1.0]))[0], log.voltage_v[log.current_a >= 0]
    uncharged_v = uncharged_v[np.isfinite(uncharged_v)]
    if len(uncharged_v) and (high_v := np.percentile(uncharged_v, 90)) > _ABOVE_FULL * full_v:
        return [
            f"the log stands at up to {high_v:.4g} V with no charging, but {model.name} is full at {full_v:.3g} V, so"
            " the estimates and their bounds are wrong. Give --cell a model of this cell (`bmsd fit` makes one)."
        ]
    return []


def _current_misfits(log: Log, model: CellModel) -> list[str]:
    cure = "Check --parallel, --capacity-ah and the current's unit (--current-column COLUMN:UNIT)."
    current_a = np.nan_to_num(log.current_a)
    if (peak_a := np.percentile(abs(current_a), 99)) > _MAX_C_RATE * model.capacity_ah:
        return [f"the log reaches {peak_a:.4g} A, but the model holds only {model.capacity_ah:.4g} Ah. {cure}"]
    if (run_ah := _longest_discharge_ah(log)) > _MAX_CAPACITIES * model.capacity_ah:
        return [f"the log draws {run_ah:.4g} Ah in one go, but the model holds only {model.capacity_ah:.4g} Ah. {cure}"]
    return []


def _longest_discharge_ah(log: Log) -> float:
    """The most charge drawn with no charging between. The net sum would drift over hundreds of cycles."""
    known = np.isfinite(log.current_a)
    current_a = log.current_a[known]
    step_ah = np.minimum(current_a[1:], current_a[:-1]) * np.diff(log.time_s[known]) / 3600
    drawn_ah = np.cumsum(np.maximum(step_ah, 0))
    return float(np.max(drawn_ah - np.maximum.accumulate(np.where(step_ah < 0, drawn_ah, 0)), initial=0))


def estimate_log(
    log: Log, model: CellModel, settings: EngineSettings | None = None, initial_soc: float | None = None
) -> Columns:
    """The estimates after each row, as arrays [rows, cells]."""
    sensors = () if log.temperature_c is None else (tuple(range(log.cells)),)
    layout = SensorLayout(temperature_rows=sensors)
    engine = Engine("log", model, log.cells, layout, settings or EngineSettings(), initial_soc=initial_soc)
    return engine.trace(log.time_s, log.current_a, log.voltage_v, log.temperature_c)


def summary(log: Log, columns: Columns) -> str:
    """A table of each cell's last estimate."""
    lines = [
        f"At the end of {log.name} ({len(log.time_s):,} rows, {(log.time_s[-1] - log.time_s[0]) / 3600:.3g} h),"
        " with 3-sigma bounds:",
        f"{'cell':>4} {'SOC %':>14} {'capacity Ah':>18} {'resistance mOhm':>16} {'peak discharge A':>17}",
    ]
    for cell in range(log.cells):
        row = len(log.time_s) - 1 - int(np.isfinite(columns["soc"][::-1, cell]).argmax())
        soc, soc_bound, capacity, capacity_bound, resistance, peak = (columns[name][row, cell] for name in ESTIMATES)
        fields = (
            f"{100 * soc:.1f} +- {100 * soc_bound:.1f}",
            f"{capacity:.4g} +- {capacity_bound:.2g}",
            f"{1000 * resistance:.4g}",
            f"{peak:.4g}",
        )
        shown = ("unknown" if "nan" in field else field for field in fields)
        lines.append("{:>4} {:>14} {:>18} {:>16} {:>17}".format(cell + 1, *shown))
    return "\n".join(lines)
