"""A cycler log in our units and signs, and the options for reading one."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bmsd.base.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """What a user can state where a file does not say it.

    A column is named by its heading or its number from 1, with `:UNIT` after it to give the unit: `"I:mA"`.
    """

    current_positive: Literal["charge", "discharge"] | None = None
    time_column: str | None = None
    current_column: str | None = None
    voltage_columns: tuple[str, ...] = ()
    """One for each cell, in order. A glob stands for its matches, in natural order."""
    temperature_columns: tuple[str, ...] = ()
    """Their mean is used. `("none",)` ignores the log's temperatures."""
    counter_column: str | None = None
    """The tester's count of ampere-hours. `"none"` ignores it."""
    temperature_c: float | None = None
    """For a log that has no temperature column."""
    sheet: str | None = None
    """The sheet of a workbook, or the struct of a MATLAB file."""
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal["point", "comma"] | None = None


@dataclass(frozen=True)
class Log:
    """One row for each data row of the file. Time is finite and never falls; a blank elsewhere is NaN."""

    name: str
    time_s: Floats
    current_a: Floats
    """Positive is discharge."""
    voltage_v: Floats
    """[rows, cells]"""
    temperature_c: Floats | None = None
    """The mean of the sensors. Blanks hold the last reading, as temperature is often logged less often."""
    discharged_ah: Floats | None = None
    """Net charge out by the tester's own counter: of any origin, continuous over its resets, with no blanks."""
    notes: list[str] = field(default_factory=list)
    """What was inferred, repaired or passed over, for the user to read."""

    @property
    def cells(self) -> int:
        return int(self.voltage_v.shape[1])

    def complete(self) -> "Log":
        """Only the rows that have the current and every voltage."""
        rows = np.isfinite(self.current_a) & np.isfinite(self.voltage_v).all(axis=1)
        return Log(
            self.name,
            self.time_s[rows],
            self.current_a[rows],
            self.voltage_v[rows],
            None if self.temperature_c is None else self.temperature_c[rows],
            None if self.discharged_ah is None else self.discharged_ah[rows],
            self.notes,
        )
