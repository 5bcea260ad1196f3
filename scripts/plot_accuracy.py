"""Draws docs/images/accuracy.png: python -m scripts.plot_accuracy ../shared/data/cells"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bmsd.cell import load_cell
from bmsd.lab import read_log
from bmsd.lab.offline import estimate_log

RUNS = {
    "NCA, 25 °C, mixed drive": ("panasonic-18650pf", "25c_cycle3"),
    "NCA, -20 °C, mixed drive": ("panasonic-18650pf", "n20c_cycle3"),
    "LFP, 15 °C, dynamic test": ("a123-26650", "lfp_15c-dynamic"),
    "Lead-acid, 1.5 A": ("lead-acid-12v", "lead_1.5a"),
}


def main(data: Path) -> None:
    figure = Figure(figsize=(11, 6), dpi=90, layout="constrained")
    figure.suptitle("Switched on part-way through a measured run, knowing nothing")
    for axes, (title, (cell, run)) in zip(figure.subplots(2, 2).flat, RUNS.items(), strict=True):
        log = read_log(data / cell / "check" / f"{run}.csv.gz")
        assert log.discharged_ah is not None
        start = int(np.argmax(log.discharged_ah > 0.3 * log.discharged_ah.max()))
        columns = ("time_s", "current_a", "voltage_v", "temperature_c")
        part = replace(log, discharged_ah=None, **{name: getattr(log, name)[start:] for name in columns})
        found = {name: values[:, 0] for name, values in estimate_log(part, load_cell(cell)).items()}
        error = 100 * (found["soc"] - (1 - log.discharged_ah[start:] / found["capacity_ah"]))
        time_h, bound = (part.time_s - part.time_s[0]) / 3600, 100 * found["soc_bound"]
        axes.fill_between(time_h, -bound, bound, color="#0072B2", alpha=0.2, linewidth=0, label="3-sigma bound")
        axes.plot(time_h, error, color="#0072B2", label="error")
        reach = 2.5 * np.median(bound)
        axes.set(title=title, xlabel="Time (h)", ylabel="SOC (points)", ylim=(-reach, reach))
        axes.grid(alpha=0.3)
    figure.axes[0].legend(ncols=2)
    figure.savefig(Path(__file__).parents[1] / "docs/images/accuracy.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
