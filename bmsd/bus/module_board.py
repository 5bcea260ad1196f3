"""The bundled protocol: what module boards send, and what bmsd answers with.

`module-board.dbc` is written from these tables by `python -m bmsd.bus.module_board`.
Every frame is plain and little-endian, with an 11-bit id, so any CAN tool decodes it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

DBC_PATH = Path(__file__).with_name("module-board.dbc")
MAX_CELLS = 1024
GROUP_CELLS = 4
"""Cells that share a voltage frame, a status frame and a thermistor."""
MODULE_CELLS = 12
"""Cells on a board, where the config does not say."""
BALANCE_CELLS = 24
"""Cells in one balancing command."""
MAX_HORIZONS = 8
STATUSES = ("starting", "ok", "degraded", "stale", "off")
SEVERITIES = ("none", "warning", "error", "critical")


@dataclass(frozen=True, slots=True)
class Field:
    """One signal. In `name`, `{n}` stands for the number of the frame, or of the cell if `cell` is set."""

    name: str
    start: int
    bits: int
    scale: float = 1
    offset: float = 0
    unit: str = ""
    signed: bool = False
    optional: bool = False
    """All ones means "not available"."""
    cell: int | None = None
    """Position in the group, from 0."""
    choices: tuple[str, ...] = ()

    @property
    def raw_range(self) -> tuple[int, int]:
        if self.signed:
            return -(1 << self.bits - 1), (1 << self.bits - 1) - 1
        return 0, (1 << self.bits) - 1 - self.optional

    def pack(self, value: float | None) -> int:
        """The value's bits in their place. It saturates, and never wraps."""
        ones = (1 << self.bits) - 1
        if value is None or math.isnan(value):
            return ones << self.start if self.optional else 0
        low, high = self.raw_range
        return (round(min(max((value - self.offset) / self.scale, low), high)) & ones) << self.start

    def unpack(self, payload: int) -> float:
        ones = (1 << self.bits) - 1
        raw = payload >> self.start & ones
        if self.optional and raw == ones:
            return math.nan
        if self.signed and raw > self.raw_range[1]:
            raw -= ones + 1
        return raw * self.scale + self.offset


@dataclass(frozen=True, slots=True)
class Layout:
    """One kind of frame. Frame number `index`, from 0, has the id `first_id + index`."""

    name: str
    first_id: int
    length: int
    sender: str
    fields: tuple[Field, ...]
    comment: str
    cells: int = 0
    """Cells that one frame covers; 0 for a pack-wide frame."""
    copies: int = 1

    def count(self, series: int) -> int:
        """Frames of this kind in a pack of `series` cells."""
        return -(-series // self.cells) if self.cells else self.copies

    def pack(self, values: Sequence[float | None]) -> bytes:
        payload = sum(field.pack(value) for field, value in zip(self.fields, values, strict=True))
        return payload.to_bytes(self.length, "little")

    def unpack(self, data: bytes | bytearray) -> list[float]:
        payload = int.from_bytes(data, "little")
        return [field.unpack(payload) for field in self.fields]


def _limit(direction: str, first_id: int) -> Layout:
    fields = (
        Field(f"{direction}Counter_{{n}}", 0, 8),
        Field(f"{direction}Horizon_{{n}}", 8, 14, 0.1, unit="s"),
        Field(f"{direction}CurrentLimit_{{n}}", 22, 20, 0.01, unit="A"),
        Field(f"{direction}PowerLimit_{{n}}", 42, 22, unit="W"),
    )
    comment = "Magnitudes, rounded down. One frame for each horizon, shortest first."
    return Layout(f"{direction}Limit_{{n}}", first_id, 8, "Bmsd", fields, comment, copies=MAX_HORIZONS)


CURRENT = Layout(
    "Current",
    0x080,
    4,
    "Sensor",
    (Field("PackCurrent", 0, 32, 0.001, unit="A", signed=True),),
    "Positive is discharge.",
)
PACK_VOLTAGE = Layout(
    "Voltage",
    0x081,
    4,
    "Sensor",
    (Field("PackVoltage", 0, 32, 0.001, unit="V", optional=True),),
    "Measured across the whole string. All ones: not available.",
)
KEY = Layout("Key", 0x082, 1, "Vehicle", (Field("KeyOn", 0, 1),), "1 while the key is on.")
CELL_VOLTAGES = Layout(
    "CellVoltages_{n:03}",
    0x200,
    8,
    "Board",
    tuple(Field("Cell_{n:04}", 16 * k, 16, 0.001, unit="V", optional=True, cell=k) for k in range(GROUP_CELLS)),
    "Four cells in each frame. 0xFFFF: not available, or not fitted.",
    cells=GROUP_CELLS,
)
GROUP_STATUS = Layout(
    "GroupStatus_{n:03}",
    0x300,
    3,
    "Board",
    (
        Field("Temp_{n:03}", 0, 16, 0.1, -100, "degC", optional=True),
        *(Field("Bleed_{n:04}", 16 + k, 1, cell=k) for k in range(GROUP_CELLS)),
    ),
    "The thermistor of four cells (0xFFFF: not available), and which of them are being bled.",
    cells=GROUP_CELLS,
)
STATUS = Layout(
    "BmsStatus",
    0x100,
    7,
    "Bmsd",
    (
        Field("StatusCounter", 0, 8),
        Field("Status", 8, 4, choices=STATUSES),
        Field("WorstSeverity", 12, 4, choices=SEVERITIES),
        Field("FaultCount", 16, 8),
        Field("Soc", 24, 16, 0.01, unit="%", optional=True),
        Field("SocBound", 40, 16, 0.01, unit="%", optional=True),
    ),
    "Every frame of one round has the same counter. Treat limits as zero when it stops. 0xFFFF: not known.",
)
DISCHARGE_LIMIT = _limit("Discharge", 0x108)
CHARGE_LIMIT = _limit("Charge", 0x110)
BALANCE = Layout(
    "Balance_{n:02}",
    0x120,
    7,
    "Bmsd",
    (
        Field("BalanceCounter_{n:02}", 0, 8),
        Field("BuckMask_{n:02}", 8, BALANCE_CELLS),
        Field("BoostMask_{n:02}", 32, BALANCE_CELLS),
    ),
    "24 cells in each frame, the first in bit 0. Stop balancing when the counter stops.",
    cells=BALANCE_CELLS,
)
INPUTS = (CURRENT, PACK_VOLTAGE, KEY, CELL_VOLTAGES, GROUP_STATUS)
OUTPUTS = (STATUS, DISCHARGE_LIMIT, CHARGE_LIMIT, BALANCE)


def _message(layout: Layout, index: int, series: int) -> Iterator[str]:
    yield f"\nBO_ {layout.first_id + index} {layout.name.format(n=index + 1)}: {layout.length} {layout.sender}"
    receiver = "Bmsd" if layout in INPUTS else "Board" if layout is BALANCE else "Vehicle"
    for field in layout.fields:
        number = index + 1 if field.cell is None else index * layout.cells + field.cell + 1
        if field.cell is not None and number > series:
            continue
        low, high = (raw * field.scale + field.offset for raw in field.raw_range)
        yield (
            f" SG_ {field.name.format(n=number)} : {field.start}|{field.bits}@1{'-' if field.signed else '+'}"
            f' ({field.scale:g},{field.offset:g}) [{low:.10g}|{high:.10g}] "{field.unit}" {receiver}'
        )


def dbc_text(series: int = MAX_CELLS, layouts: Sequence[Layout] = INPUTS + OUTPUTS) -> str:
    """The DBC, or the part that a pack of `series` cells uses: parsing time grows with the number of signals."""
    lines = ['VERSION "1"', "", "NS_ :", "", "BS_:", "", "BU_: Board Sensor Vehicle Bmsd"]
    for layout in layouts:
        for index in range(layout.count(series)):
            lines += _message(layout, index, series)
    lines.append("")
    lines += (f'CM_ BO_ {layout.first_id} "{layout.comment}";' for layout in layouts)
    for layout in layouts:
        for field in layout.fields:
            if field.choices:
                choices = " ".join(f'{raw} "{name}"' for raw, name in enumerate(field.choices))
                lines.append(f"VAL_ {layout.first_id} {field.name} {choices} ;")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    DBC_PATH.write_text(dbc_text(), encoding="ascii")
