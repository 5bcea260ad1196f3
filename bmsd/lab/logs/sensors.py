"""Choose the columns of the current, the cells' voltages and the temperature, and read them."""

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.base.errors import InputError
from bmsd.lab.logs.columns import FLAGS, NAMED, natural
from bmsd.lab.logs.log import LogOptions
from bmsd.lab.logs.numbers import Numbers
from bmsd.lab.logs.table import Table, check_cells
from bmsd.lab.logs.units import Quantity

TEMPERATURE_RANGE_C = (-70.0, 150.0)
"""An unplugged sensor reads far outside it."""

# No cell or monobloc has this many volts, and no string has as many as a cell has millivolts.
_MILLIVOLTS_FROM = 1600.0
# Few testers reach this many amperes, and most tests of a small cell reach as many milliamperes.
_MILLIAMPERES_FROM = 900.0
# An unused voltage channel floats below this.
_LIVE_V = 0.3
# Cells add up to the pack's voltage but for the drop in cables and joints.
_SUM_TOLERANCE = 0.1
_KELVIN_FROM = 200.0


def held(values: Floats) -> Floats:
    """Each blank takes the value before it; those at the start take the first."""
    known = np.isfinite(values)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def _span(table: Table, positions: list[int]) -> str:
    labels = [f'"{table.label(position)}"' for position in positions]
    return ", ".join(labels) if len(labels) < 4 else f"{labels[0]} to {labels[-1]}"


def _best(table: Table, positions: list[int]) -> list[int]:
    columns = table.header.columns
    return [position for position in positions if columns[position].rank == columns[positions[0]].rank]


def _only(table: Table, quantity: Quantity, candidates: dict[int, Floats]) -> int:
    """Columns with equal claims must say the same, as one value in two units does."""
    filled = [position for position, values in candidates.items() if np.isfinite(values).any()]
    if not filled:
        raise InputError(
            f"{table.source}: column {_span(table, list(candidates))} is empty. Name another with {FLAGS[quantity]}."
        )
    first = candidates[filled[0]]
    if not all(
        np.allclose(candidates[each], first, atol=0.01 * np.nanmax(abs(first)), equal_nan=True) for each in filled
    ):
        numbered = " and ".join(f'{position + 1} "{table.label(position)}"' for position in filled[:4])
        raise InputError(
            f"{table.source}: columns {numbered} could each be the {quantity}. Choose with {FLAGS[quantity]}."
        )
    return filled[0]


def read_current(numbers: Numbers) -> tuple[Floats, int]:
    """The current with the file's own sign, and its column."""
    table = numbers.table
    positions = table.header.of("current")
    roles = {table.header.columns[position].role: position for position in reversed(positions)}
    if roles.keys() == {"current_in", "current_out"}:
        into, out = (abs(numbers.read(roles[role], "current")) for role in ("current_in", "current_out"))
        current_a = np.where(np.isnan(into) & np.isnan(out), np.nan, np.nan_to_num(out) - np.nan_to_num(into))
        position = roles["current_out"]
    else:
        candidates = {position: numbers.read(position, "current") for position in _best(table, positions)}
        position = _only(table, "current", candidates)
        current_a = candidates[position]
    if not numbers.states_unit(position):
        label = table.label(position)
        if (peak_a := np.nanmax(abs(current_a))) >= _MILLIAMPERES_FROM:
            raise InputError(
                f'{table.source}: column "{label}" states no unit, and {peak_a:g} may be mA or A.'
                f' Give --current-column "{label}:mA" or "{label}:A".'
            )
        table.notes.append(f'"{label}" states no unit, and is read as amperes (else: --current-column "{label}:mA")')
    return current_a, position


def read_voltages(numbers: Numbers) -> Floats:
    """[rows, cells]: the cells of a pack where it has a column for each, else the one voltage."""
    table = numbers.table
    columns, positions = table.header.columns, table.header.of("voltage")
    in_millivolts: set[int] = set()

    def volts(position: int) -> Floats:
        values = numbers.read(position, "voltage")
        if numbers.states_unit(position) or not _median(values) > _MILLIVOLTS_FROM:
            return values
        in_millivolts.add(position)
        return values / 1000

    if columns[positions[0]].rank == NAMED:
        cells = {position: volts(position) for position in positions}
        for position, values in cells.items():
            _only(table, "voltage", {position: values})
    else:
        mains = _best(table, [each for each in positions if columns[each].role == "voltage"])
        numbered = _best(table, [each for each in positions if columns[each].role == "cell_voltage"])
        numbered.sort(key=lambda position: natural(columns[position].name))
        cells = _choose(table, {each: volts(each) for each in mains}, {each: volts(each) for each in numbered})
    if guessed := [position for position in cells if position in in_millivolts]:
        table.notes.append(f"{_span(table, guessed)}: no unit is stated; by their size the values are millivolts")
    if negative := [position for position, values in cells.items() if _median(values) < 0]:
        raise InputError(
            f"{table.source}: {_span(table, negative)} is negative. If the leads were swapped, change its sign."
            " Otherwise name the cell's voltage with --voltage-column."
        )
    check_cells(table.source, len(cells))
    if len(cells) > 1:
        table.notes.append(f"{len(cells)} cells, from {_span(table, list(cells))}")
    return np.column_stack(list(cells.values()))


def _choose(table: Table, mains: dict[int, Floats], numbered: dict[int, Floats]) -> dict[int, Floats]:
    live = {position: values for position, values in numbered.items() if _median(values) > _LIVE_V}
    levels_v = np.array([_median(values) for values in live.values()])
    says_cell = any("ell" in table.label(position).casefold() for position in live)
    if mains and not (live and all(np.isnan(values).all() for values in mains.values())):
        main = _only(table, "voltage", mains)
        share = levels_v.sum() / (_median(mains[main]) or np.nan)
        # A reference electrode's channels add up too, but are not alike.
        adds_up = len(live) > 1 and abs(share - 1) < _SUM_TOLERANCE and levels_v.min() > levels_v.max() / 2
        if not adds_up and not (says_cell and len(live) > 1):
            if live:
                table.notes.append(f'the voltage is "{table.label(main)}"; {_span(table, list(live))} passed over')
            return {main: mains[main]}
        if not adds_up:
            table.notes.append(f'the cells add up to {share:.0%} of "{table.label(main)}"; check --voltage-column')
    if not live:
        raise InputError(f"{table.source}: {_span(table, list(numbered))} hold no voltage. Check --voltage-column.")
    fitted = list(numbered)[: list(numbered).index(list(live)[-1]) + 1]
    if dead := [position for position in fitted if position not in live]:
        raise InputError(
            f"{table.source}: {_span(table, dead)} shows no voltage, but later cells do. Name the columns to use with"
            " --voltage-column, as leaving one out changes the cells' numbers."
        )
    if unused := [position for position in numbered if position not in live]:
        table.notes.append(f"{_span(table, unused)}: no voltage, so passed over")
    return live


def read_temperature(numbers: Numbers, options: LogOptions) -> Floats | None:
    """The mean of the working sensors: those on the cell, or failing them the chamber's."""
    table = numbers.table
    low_c, high_c = TEMPERATURE_RANGE_C
    if options.temperature_c is not None and not low_c <= options.temperature_c <= high_c:
        raise InputError(
            f"--temperature-c is {options.temperature_c:g}. Give degrees Celsius, {low_c:g} to {high_c:g}."
        )
    positions = table.header.of("temperature")
    broken: list[int] = []
    sensors: dict[int, Floats] = {}
    while positions and not sensors:
        for position in _best(table, positions):
            positions.remove(position)
            values = _sensor_c(numbers, position)
            if low_c < _median(values) < high_c:
                sensors[position] = held(np.where((values > low_c) & (values < high_c), values, np.nan))
            elif np.isfinite(values).any():
                broken.append(position)
    # Some testers write 0 for a channel that has no sensor.
    zero = [position for position, values in sensors.items() if not values.any()]
    if len(zero) < len(sensors):
        broken += zero
        sensors = {position: values for position, values in sensors.items() if position not in zero}
    elif zero:
        table.notes.append(f"{_span(table, zero)} is always 0; if no sensor was fitted, give --temperature-column none")
    if broken:
        table.notes.append(f"{_span(table, broken)}: no plausible temperature, so passed over")
    if len(sensors) > 1:
        table.notes.append(f"the temperature is the mean of {_span(table, list(sensors))}")
    if sensors:
        if options.temperature_c is not None:
            table.notes.append("--temperature-c is not used, as the log has its own (see --temperature-column none)")
        return np.asarray(np.mean(list(sensors.values()), axis=0))
    if options.temperature_c is None:
        table.notes.append("it has no temperature, so 25 C is assumed (else: --temperature-c)")
        return None
    return np.full(len(table.lines), options.temperature_c)


def _sensor_c(numbers: Numbers, position: int) -> Floats:
    values = numbers.read(position, "temperature")
    if not numbers.states_unit(position) and _KELVIN_FROM < _median(values) < 2 * _KELVIN_FROM:
        numbers.table.notes.append(
            f'"{numbers.table.label(position)}" states no unit; by their size the values are kelvin'
        )
        return values - 273.15
    return values
