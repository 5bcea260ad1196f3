"""The table of results, and the machine that they come from."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import psutil

HEADER = "| Name | Work | bmsd | Beside | Result | Target | Met |\n|---|---|---|---|---|---|---|"
_LIBRARIES = ("numpy", "numba", "python-can", "cantools", "filterpy")


class Row(NamedTuple):
    work: str
    ours: str
    beside: str
    result: str
    target: str = ""
    met: bool | None = None
    """None where there is no target."""

    def markdown(self, name: str) -> str:
        verdict = {True: "yes", False: "**no**", None: ""}[self.met if self.met is None else bool(self.met)]
        return "| " + " | ".join([f"`{name}`", *self[:-1], verdict]) + " |"


def duration(seconds: float) -> str:
    unit, size_s = next((each for each in (("s", 1), ("ms", 1e-3)) if seconds >= 0.9995 * each[1]), ("µs", 1e-6))
    return f"{seconds / size_s:.3g} {unit}"


def faster(work: str, ours_s: float, peer: str, peer_s: float, target: float | None = None) -> Row:
    row = Row(work, duration(ours_s), f"{peer}: {duration(peer_s)}", f"{peer_s / ours_s:.1f} x faster")
    return row if target is None else row._replace(target=f"{target} x", met=peer_s >= target * ours_s)


def machine() -> str:
    cpu_info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpu_info.read_text()) if cpu_info.exists() else None
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores,"
        f" {psutil.virtual_memory().total / 2**30:.0f} GiB; {platform.system()}, Python {platform.python_version()},"
        f" {', '.join(f'{name} {version(name)}' for name in _LIBRARIES)}."
        f" Load average at the start: {os.getloadavg()[0]:.1f}."
    )
