"""From a file to a `Log`."""

from pathlib import Path

import numpy as np

from bmsd.base.errors import InputError
from bmsd.base.text import read_text
from bmsd.lab.logs.log import Log, LogOptions


def read_log(path: Path | str, options: LogOptions | None = None) -> Log:
    path, options = Path(path), options or LogOptions()
    header, *lines = read_text(path).split("\n")
    columns = dict(zip(header.split(","), np.loadtxt(lines, delimiter=",", ndmin=2).T.copy(), strict=True))
    if missing := {"time_s", "current_a", "voltage_v"} - set(columns):
        raise InputError(f"{path} lacks the columns {sorted(missing)}")
    sign = -1 if options.current_positive == "charge" else 1
    return Log(
        path.name,
        columns["time_s"],
        sign * columns["current_a"],
        columns["voltage_v"][:, None],
        columns.get("temperature_c"),
        columns.get("discharged_ah"),
    )
