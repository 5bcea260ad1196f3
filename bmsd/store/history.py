"""History in the database: append, prune and read back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, Connection, Integer, LargeBinary, Table, cast, delete, func, insert, select

from bmsd.store import tables
from bmsd.store.settings import HistorySettings

Row = dict[str, Any]

_SECONDS_PER_DAY = 86_400
_VALUE_BYTES = np.dtype(tables.CELL_DTYPE).itemsize


@dataclass(frozen=True, slots=True)
class Query:
    kind: str
    cell: int | None
    start: float
    end: float
    points: int


def last_seq(connection: Connection, pack: str, kind: str) -> int:
    table = tables.LOGS[kind]
    return connection.scalar(select(func.max(table.c.seq)).where(table.c.pack == pack)) or 0


def append(connection: Connection, pack: str, kind: str, rows: Sequence[Row], after: int) -> int:
    """Write `rows` from sequence number `after` on, and return the last number used."""
    numbered = [{**row, "pack": pack, "seq": seq} for seq, row in enumerate(rows, after + 1)]
    connection.execute(insert(tables.LOGS[kind]), numbered)
    return after + len(rows)


def prune(connection: Connection, pack: str, kind: str, newest: int, settings: HistorySettings) -> None:
    table = tables.LOGS[kind]
    if kind == "health":
        _thin(connection, table, pack, settings.max_health_points)
        return
    retention_s = settings.retention_days * _SECONDS_PER_DAY
    kept = {
        "pack": math.ceil(retention_s / settings.pack_interval_s),
        "cell": math.ceil(retention_s / settings.cell_interval_s),
        "events": settings.max_events,
    }[kind]
    if newest > kept:
        connection.execute(delete(table).where(table.c.pack == pack, table.c.seq <= newest - kept))


def _thin(connection: Connection, table: Table, pack: str, most: int) -> None:
    """Drop the points whose neighbours are closest, so that the trend stays even and keeps both its ends."""
    if (connection.scalar(select(func.count()).where(table.c.pack == pack)) or 0) <= most:
        return
    kept = list(connection.scalars(select(table.c.seq).where(table.c.pack == pack).order_by(table.c.seq)))
    while len(kept) > most:
        numbers = np.array(kept)
        crowded = kept.pop(1 + int(np.argmin(numbers[2:] - numbers[:-2])))
        connection.execute(delete(table).where(table.c.pack == pack, table.c.seq == crowded))


def summarise(rows: Sequence[Mapping[str, Any]]) -> Row:
    """One pack row for many: the extremes of minima and maxima, and the mean of the rest, weighted by `count`."""
    summary: Row = {}
    for name in ("time", *tables.PACK_FIELDS):
        known = [(row[name], row.get("count", 1)) for row in rows if row[name] is not None]
        if not known:
            summary[name] = None
        elif (reduction := _reduction(name)) == "avg":
            summary[name] = sum(value * count for value, count in known) / sum(count for _, count in known)
        else:
            summary[name] = {"min": min, "max": max}[reduction](value for value, _ in known)
    return summary


def _reduction(name: str) -> str:
    return next((word for word in ("min", "max") if word in name.split("_")), "avg")


def read(connection: Connection, pack: str, query: Query, newest: int, unwritten: Sequence[Row]) -> list[Row]:
    """The stored rows up to sequence number `newest`, together with those that still wait to be written."""
    table = tables.LOGS[query.kind]
    inside = (table.c.pack == pack) & table.c.time.between(query.start, query.end) & (table.c.seq + 0 <= newest)
    unwritten = [row for row in unwritten if query.start <= row["time"] <= query.end]
    if query.kind == "events":
        return _events(connection, inside, query, unwritten)

    span = select(func.count(), func.min(table.c.time), func.max(table.c.time)).where(inside)
    count, *ends = connection.execute(span).one()
    times = [each for each in ends if each is not None] + [row["time"] for row in unwritten]
    if not times:
        return []
    # Buckets cover what was recorded, not what was asked for, so that "everything" is as detailed as can be.
    first = min(times)
    width_s = max(max(times) - first, 1e-3) * (1 + 1e-9) / query.points
    thinned = count + len(unwritten) > query.points
    position = (table.c.time - first) / width_s
    # SQLite may be built without floor(), and PostgreSQL's cast rounds.
    bucket = cast(position, Integer) if connection.dialect.name == "sqlite" else func.floor(position)
    group = bucket if thinned else table.c.seq

    if query.kind == "pack":
        rows = [*_pack_rows(connection, inside, group), *unwritten]
    else:
        rows = _sampled_rows(connection, table, pack, inside, group, query, unwritten)
    rows.sort(key=lambda row: row["time"])
    buckets: dict[int, list[Row]] = {}
    for number, row in enumerate(rows):
        key = min(int((row["time"] - first) / width_s), query.points - 1) if thinned else number
        buckets.setdefault(key, []).append(row)
    return [summarise(each) if query.kind == "pack" else each[-1] for each in buckets.values()]


def _pack_rows(connection: Connection, inside: ColumnElement[bool], group: ColumnElement[Any]) -> list[Row]:
    table = tables.pack_history
    columns = [getattr(func, _reduction(name))(table.c[name]).label(name) for name in ("time", *tables.PACK_FIELDS)]
    result = connection.execute(select(func.count().label("count"), *columns).where(inside).group_by(group))
    return [dict(row) for row in result.mappings()]


def _sampled_rows(
    connection: Connection,
    table: Table,
    pack: str,
    inside: ColumnElement[bool],
    group: ColumnElement[Any],
    query: Query,
    unwritten: Sequence[Row],
) -> list[Row]:
    """The last row of each bucket, of one cell or of the pack's health."""
    chosen = (table.c.pack == pack) & table.c.seq.in_(select(func.max(table.c.seq)).where(inside).group_by(group))
    if query.cell is None:
        names = ("time", *tables.PACK_HEALTH_FIELDS)
        stored = connection.execute(select(*(table.c[name] for name in names)).where(chosen)).mappings()
        return [*map(dict, stored), *({name: row[name] for name in names} for row in unwritten)]
    fields = tables.CELL_FIELDS if query.kind == "cell" else tables.CELL_HEALTH_FIELDS
    size = len(fields) * _VALUE_BYTES
    offset = (query.cell - 1) * size
    part = func.substr(table.c.cells, offset + 1, size, type_=LargeBinary)
    pairs = [(time, data) for time, data in connection.execute(select(table.c.time, part).where(chosen))]
    pairs += [(row["time"], row["cells"][offset : offset + size]) for row in unwritten]
    return [
        # Through text, so that float32's 3.7 does not become 3.700000047683716.
        {"time": time, **dict(zip(fields, map(float, map(str, np.frombuffer(data, tables.CELL_DTYPE))), strict=True))}
        for time, data in pairs
        if data and len(data) == size  # the pack may have had fewer cells then
    ]


def _events(connection: Connection, inside: ColumnElement[bool], query: Query, unwritten: Sequence[Row]) -> list[Row]:
    table = tables.events
    if query.cell is not None:
        inside &= table.c.cell == query.cell
        unwritten = [row for row in unwritten if row["cell"] == query.cell]
    columns = [column for column in table.c if not column.primary_key]
    newest_first = select(*columns).where(inside).order_by(table.c.time.desc(), table.c.seq.desc()).limit(query.points)
    rows = [*reversed([dict(row) for row in connection.execute(newest_first).mappings()]), *unwritten]
    return sorted(rows, key=lambda row: row["time"])[-query.points :]
