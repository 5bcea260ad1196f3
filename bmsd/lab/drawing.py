"""Draw a run: what was measured on the left, what was estimated on the right."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from bmsd.base.arrays import Floats

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999")
_TIME_UNITS = (("days", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0))
# Column, its bound, the label and the factor to the label's unit.
_PANELS = (
    ("current_a", None, "Current, discharge positive (A)", 1),
    ("soc", "soc_bound", "SOC, with 3-sigma bound (%)", 100),
    ("voltage_v", None, "Voltage (V)", 1),
    ("capacity_ah", "capacity_bound_ah", "Capacity, with 3-sigma bound (Ah)", 1),
    ("peak_discharge_a", None, "Peak 10 s discharge (A)", 1),
    ("resistance_ohm", None, "Resistance at 50 %, 25 °C (mΩ)", 1000),
)


def draw_run(title: str, run: Mapping[str, Floats], traces: Sequence[str]) -> Figure:
    """`traces` names the columns of the run's per-cell arrays."""
    elapsed_s = run["time_s"] - run["time_s"][0]
    unit, unit_s = next((each for each in _TIME_UNITS if elapsed_s[-1] >= 3 * each[1]), _TIME_UNITS[-1])
    time = elapsed_s / unit_s
    figure = Figure(figsize=(13, 8.5), dpi=110, layout="constrained")
    figure.suptitle(title, parse_math=False)
    grid = figure.subplots(3, 2, sharex=True)
    for axes, (name, bound, label, factor) in zip(grid.flat, _PANELS, strict=True):
        for n, values in enumerate(factor * run[name].reshape(len(time), -1).T):
            known = np.isfinite(values)
            colour = "#444444" if name == "current_a" else _COLOURS[n]
            axes.plot(time[known], values[known], color=colour, linewidth=1, label=traces[n])
            if bound:
                width = factor * run[bound][known, n]
                low, high = values[known] - width, values[known] + width
                axes.fill_between(time[known], low, high, color=colour, alpha=0.25 / len(traces) ** 0.5, linewidth=0)
        axes.set_ylabel(label)
        axes.ticklabel_format(useOffset=False)
        axes.grid(alpha=0.3)
        if name == "soc":
            bottom, top = axes.get_ylim()
            axes.set_ylim(max(bottom, -5), min(top, 105))
            if len(traces) > 1:
                axes.legend(ncols=2, fontsize="small")
    for axes in grid[-1]:
        axes.set_xlabel(f"Time ({unit})")
    return figure
