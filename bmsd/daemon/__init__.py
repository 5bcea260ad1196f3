"""The daemon: the wiring of bus, engine, store and outputs."""

from bmsd.daemon.clock import Clock
from bmsd.daemon.service import Running, run

__all__ = ["Clock", "Running", "run"]
