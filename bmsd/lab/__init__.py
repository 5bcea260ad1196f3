"""Work on recorded data: reading cycler logs, reports and plots, and fitting (`bmsd.lab.fit`)."""

from bmsd.lab.logs.log import Log, LogOptions
from bmsd.lab.logs.read import read_log

__all__ = ["Log", "LogOptions", "read_log"]
