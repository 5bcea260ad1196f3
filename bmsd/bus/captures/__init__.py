"""Capture files, streamed in batches."""

from bmsd.bus.captures.capture import Capture, read_capture

__all__ = ["Capture", "read_capture"]
