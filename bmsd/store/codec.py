"""Plain data to columns and back: JSON, with its long lists of floats moved into one compressed block.

As JSON text alone, a checkpoint of 96 cells every 30 s would write most of a gigabyte a day.
"""

import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.store.errors import UnreadableError

ENCODING = 1
_MARK = "$floats"
_MIN_FLOATS = 8  # shorter lists are no longer as text than their marker would be
_FLOAT = np.dtype("<f8")
# Rounding keeps 20 of the 52 bits of the fraction: 5e-7 of the value, which is 0.00005 points of SOC.
_DROPPED_BITS = 32
# Larger values are times or counters, whose last digits matter.
_ROUNDED_BELOW = 1e5


def encode(data: Mapping[str, Any], *, exact: bool = True) -> dict[str, Any]:
    """The columns that hold `data`. Unless `exact`, long lists of floats are rounded, which halves their size."""
    blocks: list[Floats] = []
    document = json.dumps(_extracted(dict(data), blocks), separators=(",", ":"))
    floats = np.concatenate([np.empty(0), *blocks]).astype(_FLOAT)
    if not exact:
        floats = _rounded(floats)
    # All first bytes, then all second bytes: like cells differ only in their last ones, so this compresses well.
    arrays = zlib.compress(floats.view(np.uint8).reshape(-1, _FLOAT.itemsize).T.tobytes())
    return {"encoding": ENCODING, "document": document, "arrays": arrays, "checksum": _checksum(document, arrays)}


def decode(columns: Mapping[Any, Any]) -> dict[str, Any]:
    if columns["encoding"] != ENCODING:
        raise UnreadableError(f"its encoding, {columns['encoding']!r}, is not one that this bmsd knows")
    try:
        if _checksum(columns["document"], columns["arrays"]) != columns["checksum"]:
            raise UnreadableError("it fails its checksum")
        planes = np.frombuffer(zlib.decompress(columns["arrays"]), np.uint8).reshape(_FLOAT.itemsize, -1)
        floats = np.frombuffer(planes.T.tobytes(), _FLOAT)
        return dict(json.loads(columns["document"], object_hook=lambda table: _restored(table, floats)))
    except (ValueError, TypeError, AttributeError, zlib.error) as error:
        raise UnreadableError(f"it is damaged ({error})") from error


def _checksum(document: str, arrays: bytes) -> int:
    return zlib.crc32(arrays, zlib.crc32(document.encode()))


def _rounded(floats: Floats) -> Floats:
    bits = floats.view("<u8")
    nearest = (bits + np.uint64(1 << _DROPPED_BITS - 1)) >> np.uint64(_DROPPED_BITS) << np.uint64(_DROPPED_BITS)
    return np.where(np.abs(floats) < _ROUNDED_BELOW, nearest.view(_FLOAT), floats)


def _extracted(value: Any, blocks: list[Floats]) -> Any:
    if isinstance(value, dict):
        return {key: _extracted(each, blocks) for key, each in value.items()}
    if not isinstance(value, list | tuple):
        return value
    items = np.array(value, dtype=object)
    kinds = set(map(type, items.flat))
    if items.size < _MIN_FLOATS or not kinds <= {float, type(None)}:
        return [_extracted(each, blocks) for each in value]
    array = items.astype(np.float64)
    marker: dict[str, Any] = {_MARK: sum(block.size for block in blocks), "shape": array.shape}
    if type(None) in kinds:
        if np.isnan(array).sum() != sum(each is None for each in items.flat):
            return list(value)  # NaN cannot stand for both
        marker["nan_is_null"] = True
    if array.ndim == 3 and np.array_equal(array, array.swapaxes(1, 2), equal_nan=True):
        marker["symmetric"] = True
        rows, columns = np.triu_indices(array.shape[1])
        array = array[:, rows, columns]
    blocks.append(array.ravel(order="F"))  # the first index, which is the cell, runs fastest
    return marker


def _restored(table: dict[str, Any], floats: Floats) -> Any:
    if _MARK not in table:
        return table
    shape, floats = table["shape"], floats[table[_MARK] :]
    if table.get("symmetric"):
        rows, columns = np.triu_indices(shape[1])
        triangles = floats[: shape[0] * rows.size].reshape((shape[0], rows.size), order="F")
        array = np.empty(shape)
        array[:, rows, columns] = array[:, columns, rows] = triangles
    else:
        array = floats[: math.prod(shape)].reshape(shape, order="F")
    if table.get("nan_is_null"):
        items = array.astype(object)
        items[np.isnan(array)] = None
        return items.tolist()
    return array.tolist()
