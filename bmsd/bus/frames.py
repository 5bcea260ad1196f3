"""CAN frames in batches: one array of records, so that no step pays for a Python object for each frame."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import can
import numpy as np
from numpy.typing import NDArray

from bmsd.base.arrays import Floats

# The flags in a frame's id are SocketCAN's.
EXTENDED = 0x8000_0000
REMOTE = 0x4000_0000
ERROR = 0x2000_0000
ID_MASK = 0x1FFF_FFFF
MAX_STANDARD_ID = 0x7FF
MAX_BYTES = 64
ANY_BUS = 255
"""The bus of a captured frame whose channel the config does not name."""

# After the time comes Linux's `struct canfd_frame`, so the kernel can write straight into a batch.
RECORD = np.dtype(
    [("time_s", "f8"), ("id", "u4"), ("length", "u1"), ("flags", "u1"), ("bus", "u2"), ("data", "u1", MAX_BYTES)]
)
Records = NDArray[np.void]

pack_record = struct.Struct(f"=dIBxH{MAX_BYTES}s").pack
"""The bytes of a record, from time, id, length, bus and data."""


def flagged_id(message: can.Message) -> int:
    number = message.arbitration_id & ID_MASK
    extended = message.is_extended_id or number > MAX_STANDARD_ID
    return number | EXTENDED * extended | REMOTE * message.is_remote_frame | ERROR * message.is_error_frame


def record_of(message: can.Message, time_s: float, bus: int = 0) -> bytes:
    return pack_record(time_s, flagged_id(message), min(len(message.data), MAX_BYTES), bus, message.data)


def id_text(frame_id: int) -> str:
    return f"0x{frame_id & ID_MASK:0{8 if frame_id & EXTENDED else 3}X}"


@dataclass(frozen=True, slots=True)
class Frames:
    """Frames in time order."""

    records: Records = field(default_factory=lambda: np.empty(0, RECORD))
    dropped: int = 0
    """Frames that were shed under overload since the last batch."""

    @classmethod
    def from_packed(cls, records: Iterable[bytes], dropped: int = 0) -> Self:
        return cls(np.frombuffer(bytearray().join(records), RECORD), dropped)

    @classmethod
    def from_messages(cls, messages: Iterable[can.Message], bus: int = 0) -> Self:
        return cls.from_packed([record_of(message, message.timestamp, bus) for message in messages])

    @property
    def time_s(self) -> Floats:
        return self.records["time_s"]

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, rows: slice) -> "Frames":
        return Frames(self.records[rows])
