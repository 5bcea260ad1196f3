"""A snapshot as the JSON documents that REST, MQTT and `replay --json` share."""

import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pydantic_core

from bmsd.pack.snapshot import CellsView, Snapshot

PARTS = ("pack", "cells", "limits", "equalization", "faults")


def decimals(name: str) -> int:
    """Far finer than any sensor, and half the text of a full float. A large cell has only 100 micro-ohms."""
    return 9 if name.endswith("_ohm") else 6


def plain(value: Any, name: str = "") -> Any:
    """The value of the field `name` in JSON's types, with None for whatever is not finite."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return round(value, decimals(name)) + 0.0 if math.isfinite(value) else None  # adding 0.0 turns -0.0 into 0.0
    if isinstance(value, tuple | list):
        return [plain(each, name) for each in value]
    if is_dataclass(value):
        return {each.name: plain(getattr(value, each.name), each.name) for each in fields(value)}
    return value


def cell_columns(cells: CellsView) -> dict[str, list[Any]]:
    """`plain` for every cell, a column at a time."""
    columns: dict[str, list[Any]] = {"cell": list(range(1, len(cells.stale) + 1))}
    for each in fields(cells):
        values = getattr(cells, each.name)
        if values.dtype.kind == "f":
            with np.errstate(over="ignore"):
                values = values.round(decimals(each.name)) + 0.0
            known = np.isfinite(values)
            if not known.all():
                values = np.where(known, values, None)
        columns[each.name] = values.tolist()
    return columns


def cell_rows(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    names = tuple(columns)
    return [dict(zip(names, row, strict=False)) for row in zip(*columns.values(), strict=True)]


def document(snapshot: Snapshot, part: str) -> Any:
    if part == "cells":
        return cell_rows(cell_columns(snapshot.cells))
    if part == "pack":
        return {**plain(snapshot.pack), "time": plain(snapshot.time)}
    return plain(getattr(snapshot, part))


def documents(snapshot: Snapshot) -> dict[str, Any]:
    """`pack`, `cells`, `limits`, `equalization` and `faults` as plain data, with None for what is unknown."""
    return {part: document(snapshot, part) for part in PARTS}


def encode(data: object) -> bytes:
    """Compact JSON on one line, several times faster than the standard library writes it."""
    return pydantic_core.to_json(data)
