"""Draw a fit: the model's curves, then each log's voltage, measured and modelled."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bmsd.lab.fit.compare import Comparison
from bmsd.lab.fit.fitting import Fit

_MOST_RUNS, _MOST_POINTS, _COLUMNS = 25, 6000, 3
_MEASURED, _MODELLED, _ERROR = "#555555", "#E69F00", "#0072B2"


def _draw_curves(fit: Fit, ocv: Axes, resistance: Axes) -> None:
    model, soc = fit.model, np.linspace(0, 1, 201)
    temperatures_c = model.file.temperature_c
    for n, temperature_c in enumerate(temperatures_c):
        style: dict[str, Any] = {"color": colormaps["viridis"](0.85 * n / len(temperatures_c)), "linewidth": 1.2}
        ocv.plot(100 * soc, model.ocv_v(soc, temperature_c), label=f"{temperature_c:g} °C", **style)
        for charging, line in ((False, "-"), (True, ":")):
            resistance.plot(
                100 * soc, 1000 * model.pulse_resistance_ohm(soc, temperature_c, 10.0, charging), line, **style
            )
    ocv.set(title="Open-circuit voltage", xlabel="SOC (%)", ylabel="V")
    ocv.legend(fontsize="small", ncols=2)
    resistance.set(title="10 s resistance at 1C (dotted: charge)", xlabel="SOC (%)", ylabel="mΩ", yscale="log")


def _draw_run(run: Comparison, axes: Axes) -> None:
    rows = slice(None, None, math.ceil(len(run.time_s) / _MOST_POINTS))
    time_h = (run.time_s[rows] - run.time_s[0]) / 3600
    errors = axes.twinx()
    error_mv = 1000 * (run.measured_v - run.modelled_v)[rows]
    errors.plot(time_h, error_mv, color=_ERROR, linewidth=0.5)
    # The error keeps to the lowest third, under the voltages.
    reach_mv = max(np.percentile(abs(error_mv), 99.5), 1.0) * 1.2
    errors.set(ylim=(-reach_mv, 6 * reach_mv), yticks=np.array([-1, 0, 1]) * float(f"{0.7 * reach_mv:.1g}"))
    errors.set_ylabel("Error (mV)", color=_ERROR, loc="bottom")
    axes.plot(time_h, run.measured_v[rows], color=_MEASURED, linewidth=1.4, label="measured")
    axes.plot(time_h, run.modelled_v[rows], color=_MODELLED, linewidth=0.7, label="modelled")
    low_v, high_v = axes.get_ylim()
    axes.set(xlabel="Time (h)", ylabel="V", ylim=(low_v - 0.35 * (high_v - low_v), high_v))
    axes.set_title(f"{run.name}: {1000 * run.rms_error_v:.1f} mV RMS", parse_math=False)


def draw_fit(fit: Fit) -> Figure:
    """Of many runs, those that fit worst."""
    worst_v = sorted((run.rms_error_v for run in fit.runs), reverse=True)[:_MOST_RUNS][-1]
    runs = [run for run in fit.runs if run.rms_error_v >= worst_v][:_MOST_RUNS]
    rows = math.ceil((len(runs) + 2) / _COLUMNS)
    figure = Figure(figsize=(5.5 * _COLUMNS, 3.4 * rows + 0.3), dpi=100, layout="constrained")
    figure.suptitle(f"{fit.model.name}: {fit.model.capacity_ah:g} Ah, {fit.model.chemistry}", parse_math=False)
    panels = [figure.add_subplot(rows, _COLUMNS, n + 1) for n in range(len(runs) + 2)]
    _draw_curves(fit, *panels[:2])
    for run, axes in zip(runs, panels[2:], strict=True):
        _draw_run(run, axes)
    panels[2].legend(fontsize="small")
    for axes in panels:
        axes.grid(alpha=0.3)
    return figure
