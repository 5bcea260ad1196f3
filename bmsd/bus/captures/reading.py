"""What the readers of all formats share: the file's lines, its channels, and a tally of what was wrong with it."""

import lzma
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TextIO

from bmsd.bus.frames import Frames, Records

BATCH = 16_384
"""Lines or frames that are read at a time."""
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)
_MAX_CHANNELS = 250
_HALF_A_BYTE = re.compile(r"[ \t,;][0-9A-Fa-f]$")


class Reading:
    def __init__(self) -> None:
        self.channels: dict[str, int] = {}
        """Readers put these numbers in a frame's `bus`."""
        self.start_unix_s = 0.0
        """The date in the file's header, where its frames' times count from that."""
        self.bad_lines = 0
        self.first_bad_line: tuple[int, str] | None = None
        self.notes: list[str] = []

    def channel(self, name: object) -> int:
        name = "" if name is None else str(name)
        if name not in self.channels and len(self.channels) >= _MAX_CHANNELS:
            name = "others"
        return self.channels.setdefault(name, len(self.channels))

    def skip(self, number: int, line: str) -> None:
        self.bad_lines += 1
        self.first_bad_line = self.first_bad_line or (number, line.strip()[:100])

    def damaged(self, error: Exception) -> None:
        self.notes.append(
            f"it is damaged or cut off ({str(error) or type(error).__name__}); the frames before are used"
        )

    def line_batches(self, text: TextIO) -> Iterator[list[str]]:
        """Lines with their ends."""
        count, more = 0, True
        while more:
            lines: list[str] = []
            try:
                lines.extend(islice(text, BATCH))
            except DAMAGE as error:
                self.damaged(error)
            count, more = count + len(lines), len(lines) == BATCH
            if lines and not lines[-1].endswith("\n"):
                last = lines.pop().strip("\0\x1a")
                if last.strip():
                    self.notes.append(f"its last line ({count:,}) has no line end, and may be cut off")
                    lines += [] if _HALF_A_BYTE.search(last) else [last + "\n"]
            if lines:
                yield lines


def batched(records: Iterable[bytes]) -> Iterator[Records]:
    remaining = iter(records)
    while len(frames := Frames.from_packed(islice(remaining, BATCH))):
        yield frames.records
