"""A simulated pack with its module boards."""

from bmsd.sim.boards import Boards
from bmsd.sim.injection import Injection
from bmsd.sim.plant import Plant, Spread
from bmsd.sim.sensors import Errors, Sensors
from bmsd.sim.simulator import Simulator

__all__ = ["Boards", "Errors", "Injection", "Plant", "Sensors", "Simulator", "Spread"]
