"""CAN: the mapping through DBCs, decoding, the live buses and captures."""

from bmsd.bus.adapters import open_bus
from bmsd.bus.captures import read_capture
from bmsd.bus.decoder import Decoder
from bmsd.bus.frames import Frames
from bmsd.bus.link import Link
from bmsd.bus.settings import CanSettings

__all__ = ["CanSettings", "Decoder", "Frames", "Link", "open_bus", "read_capture"]
