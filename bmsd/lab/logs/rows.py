"""Find the header among the rows of a text file or a sheet, and collect the data below it."""

import itertools
import operator
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bmsd.base.arrays import Ints
from bmsd.base.errors import InputError
from bmsd.lab.logs.columns import REQUIRED, Header, by_number
from bmsd.lab.logs.headings import Heading, understand
from bmsd.lab.logs.log import LogOptions
from bmsd.lab.logs.table import TEXT, Cells, Table
from bmsd.lab.logs.units import is_unit

Row = list[str]
Numbered = tuple[int, Row]
"""A row, after the number of its line."""

HEAD_ROWS = (200, 20_000)
"""The header is sought in this many rows: first in few, which is quick."""

_VALUE = re.compile(r"""[\s'"=(]*[-+\u2212]?[.,]?\d""")
_CLOCK = re.compile(r"\d:\d\d")
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/]{3})|~|//|%)")
_STEP_HEADING = re.compile("(?i)step|工步")
_ROWS_AT_ONCE = 2000
_starts_with_digit = re.compile(r"\d").match


def _is_data(row: Row) -> bool:
    values = (cell for cell in row if _VALUE.match(cell) or _CLOCK.search(cell))
    return next(itertools.islice(values, 1, None), None) is not None and not _COMMENT.match(row[0])


def _is_blank(row: Row) -> bool:
    return not "".join(row).strip(" \t\0\x1a\xa0")


def _indent(row: Row) -> int:
    return next((n for n, cell in enumerate(row) if cell.strip()), len(row))


@dataclass
class Layout:
    header: Header
    line: int
    """Of the header; 0 where there is none."""
    start: int
    """The index of the first row below the header and its units."""
    data_rows: int
    """How many of the rows that were searched it heads."""
    own_rows: tuple[Row, ...] = ()
    step_header: Row | None = None
    """Neware nests records under steps, and steps under cycles, each indented by one more column."""

    @property
    def score(self) -> tuple[int, int]:
        return self.header.found if self.data_rows else 0, self.data_rows


def find_layout(head: Sequence[Numbered], options: LogOptions) -> Layout | None:
    """The row that names most of what we need. Where a title block does so too, the one that heads more data."""
    data = [_is_data(row) for _, row in head]
    layouts: list[Layout] = []
    if by_number(options) and any(data):
        first = data.index(True)
        layouts.append(Layout(Header([""] * len(head[first][1]), options), 0, first, sum(data)))
    owner: Layout | None = None
    skip_to = 0
    for index, (line, row) in enumerate(head):
        if data[index] and owner:
            owner.data_rows += 1
        if data[index] or index < skip_to or sum(bool(cell.strip()) for cell in row) < 2:
            continue
        layout = _layout_at(head, index, line, row, options)
        if owner and owner.header.found > layout.header.found:
            continue  # a remark
        skip_to = layout.start
        if not (owner and owner.header.texts == layout.header.texts):
            layouts.append(owner := layout)
    return max(reversed(layouts), key=lambda layout: layout.score, default=None)


def _layout_at(head: Sequence[Numbered], index: int, line: int, row: Row, options: LogOptions) -> Layout:
    layout = Layout(Header(row, options), line, index + 1, 0, (row,))
    below = next((n for n in range(index + 1, min(index + 4, len(head))) if not _is_blank(head[n][1])), None)
    if below is not None and not _is_data(units := head[below][1]):
        filled = [unit for unit in units if unit.strip()]
        # "Seconds, Amps, Volts" is a header of its own, unless the row above it already is one.
        is_header = Header(units, options).found > layout.header.found
        if 3 * sum(is_unit(unit) for unit in filled) >= len(filled):
            both = Header(_with_units(row, units), options)
            if both.complete or not is_header:
                layout = Layout(both, line, below + 1, 0, (row, units))
    above = head[index - 1][1] if index else []
    if 0 < _indent(row) == _indent(above) + 1 and sum(bool(_STEP_HEADING.search(cell)) for cell in above) > 1:
        layout.step_header = above
    return layout


def _with_units(row: Row, units: Row) -> Row:
    pairs = itertools.zip_longest(row, (unit.strip(" []()") for unit in units[: len(row)]), fillvalue="")
    return [f"{name} [{unit}]" if unit and not understand(name).unit else name for name, unit in pairs]


def require(layout: Layout | None, source: str, noun: str) -> Layout:
    """The layout, if it can be read. `noun` is what the container calls a row."""
    if layout and layout.header.complete and not layout.data_rows:
        raise InputError(f"{source} has a header but no rows of numbers. Export the test's records.")
    if layout is None or not layout.data_rows:
        raise InputError(
            f"{source} has no header above rows of numbers. It needs columns for time, current and voltage. If it has"
            " no header, give their numbers with --time-column, --current-column and --voltage-column."
        )
    layout.header.check(f"{source}, {noun} {layout.line}" if layout.line else source)
    return layout


class Collector:
    """Sorts the rows below a header into data, which it keeps, and the rest."""

    def __init__(self, layout: Layout, source: str, place: str, options: LogOptions) -> None:
        self._layout, self._source, self._place, self._options = layout, source, place, options
        header = layout.header
        self._width = len(header.texts)
        self._time, self._current, self._voltage = (header.of(quantity)[0] for quantity in REQUIRED)
        self._last_needed = max(self._time, self._current, self._voltage)
        self._remarks: list[int] = []
        self._notes: list[str] = []
        self._chunks: list[list[Cells]] = []
        self._lines: list[Ints] = []

    def take_plain(self, fields: list[str], first_line: int) -> bool:
        """Keep consecutive rows, given end to end, if each is plainly data. Call it before `table`."""
        width = self._width
        times, firsts = fields[self._time :: width], fields[::width]
        if self._layout.step_header or not all(map(_starts_with_digit, times)):
            return False
        if self._time and any(map(_COMMENT.match, set(firsts))):
            return False
        self._lines.append(first_line + np.arange(len(times)))
        self._chunks.append([np.array(fields[position::width], TEXT) for position in self._layout.header.columns])
        return True

    def table(self, rows: Iterable[Numbered], ends_in_mid_line: bool = False) -> Table:
        header = self._layout.header
        if self._layout.step_header:
            rows = self._records(rows, self._layout.step_header)
        positions = list(header.columns)
        pick = operator.itemgetter(*positions)
        chunks, lines = self._chunks, self._lines
        kept = self._data(rows, ends_in_mid_line)
        while chunk := list(itertools.islice(kept, _ROWS_AT_ONCE)):
            lines.append(np.array([line for line, _ in chunk]))
            chunks.append([np.array(cells, TEXT) for cells in zip(*(pick(row) for _, row in chunk), strict=True)])
        if not chunks:
            raise InputError(f"{self._source} has no row with a time, a current and a voltage. Check the columns.")
        if self._remarks:
            first = f"{self._place} {self._remarks[0]}".removeprefix(f"{self._source}, ")
            self._notes.append(f"passed over {len(self._remarks):,} row(s) that are not data, the first at {first}")
        cells = {position: np.concatenate([each[n] for each in chunks]) for n, position in enumerate(positions)}
        return Table(header, cells, np.concatenate(lines), [(0, self._place)], self._source, notes=self._notes)

    def _records(self, rows: Iterable[Numbered], step_header: Row) -> Iterator[Numbered]:
        """The innermost rows, each with the type of its step in the first of its empty columns."""
        depth = _indent(step_header) + 1
        states = {each.rank: n for n, each in enumerate(map(understand, step_header)) if each.role == "state"}
        column = states[min(states)] if states else None
        self._layout.header.columns[0] = Heading("step type", "step type", "state")

        def records() -> Iterator[Numbered]:
            state = ""
            for line, row in rows:
                if (indent := _indent(row)) >= depth:
                    yield line, [state, *row[1:]]
                elif column is not None and indent == depth - 1:
                    state = row[column] if column < len(row) else ""
                elif column is not None:  # A cycle's row may end in its first step.
                    state = next((cell for cell in row if re.search("(?i)chg|charge|rest", cell)), "")

        return records()

    def _data(self, rows: Iterable[Numbered], ends_in_mid_line: bool) -> Iterator[Numbered]:
        width, time = self._width, self._time
        untimed: list[Numbered] = []  # Data if more follows, else a footer of totals.
        short: Numbered | None = None
        last_width = width
        for numbered in rows:
            line, row = numbered
            usual = len(row) == width and row[time][:1].isdigit() and (not time or not _COMMENT.match(row[0]))
            if not usual:
                if _is_blank(row) or self._is_remark(line, row := row + [""] * (width - len(row))):
                    continue
                if len(row) > width:
                    self._check_surplus(line, row)
            if short:
                yield self._padded(*short)
                short = None
            if not usual and len(numbered[1]) < last_width:
                short = numbered
                continue
            last_width = min(len(numbered[1]), width)
            if not usual and not re.search(r"\d", row[time]):
                untimed.append((line, row))
                continue
            if untimed:
                yield from untimed
                untimed.clear()
            yield numbered if usual else (line, row)
        if short and (ends_in_mid_line or len(short[1]) <= self._last_needed):
            self._notes.append(f"the last row ({short[0]}) is cut off, and was passed over")
        elif short:
            yield self._padded(*short)
        self._remarks += [line for line, _ in untimed]

    def _is_remark(self, line: int, row: Row) -> bool:
        time = row[self._time]
        if not _COMMENT.match(row[0]) and (_VALUE.match(time) or _CLOCK.search(time) or _is_data(row)):
            return False
        if not time.strip() and (_VALUE.match(row[self._current]) or _VALUE.match(row[self._voltage])):
            return False
        own = self._layout.own_rows
        cleaned = [[understand(cell).text.casefold() for cell in each if cell.strip()] for each in (row, *own)]
        if own and cleaned[0] not in cleaned[1:] and Header(row, LogOptions()).complete:
            raise InputError(
                f"{self._place} {line}: a second header begins here, with other columns or units than the first."
                " Save each table in a file of its own."
            )
        self._remarks.append(line)
        return True

    def _check_surplus(self, line: int, row: Row) -> None:
        if any(_VALUE.match(cell) for cell in row[self._width :]) and not by_number(self._options):
            raise InputError(
                f"{self._place} {line}: it has {len(row)} fields, but the header has {self._width}. If commas both"
                " separate the fields and stand in the numbers, export with semicolons or decimal points."
            )

    def _padded(self, line: int, row: Row) -> Numbered:
        """Some programs leave out empty fields at the end. But a lost separator would shift the values."""
        if any(cell.strip() for n, cell in enumerate(row) if n != self._time) and len(row) <= self._last_needed:
            raise InputError(
                f"{self._place} {line}: it has {len(row)} fields, but the header has {self._width}."
                " Mend the line, or remove it."
            )
        return line, row + [""] * (self._width - len(row))
