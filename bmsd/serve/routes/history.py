"""Stored history, as JSON or CSV."""

import csv
import io
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import fields
from datetime import datetime
from typing import Annotated, Any, Literal

import anyio
from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from bmsd.serve.hub import Hub
from bmsd.serve.ports import History, HistoryKind
from bmsd.serve.render import encode, plain
from bmsd.serve.routes.replies import NO_STORE, json_reply, problems, require_cell, text_reply
from bmsd.serve.schemas import CellRow, EventRow, HealthRow, HistoryPage, PackRow

log = logging.getLogger(__name__)

_ROWS = {"pack": PackRow, "cell": CellRow, "health": HealthRow, "events": EventRow}
_COLUMNS = {kind: [each.name for each in fields(row)] for kind, row in _ROWS.items()}
_DEFAULT_SPAN_S = 3600.0
# The year 5138: any later time is in milliseconds by mistake.
_LATEST_S = 1e11
# Each reader competes with the tick for the interpreter, so they take turns.
_READERS = 1
_TIMEOUT_S = 30.0
_UNAVAILABLE = "the store is unavailable; see /api/v1/faults and the daemon's log"


def _unix_seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        try:
            # An unescaped + in a query arrives as a space.
            moment = datetime.fromisoformat(re.sub(r"(T\S+) ", r"\1+", text))
        except ValueError:
            moment = None
        if moment is None or moment.tzinfo is None:
            raise ValueError("give Unix seconds, or ISO 8601 with a zone, as in 2027-01-31T08:00:00Z") from None
        seconds = moment.timestamp()
    if not 0 <= seconds <= _LATEST_S:
        raise ValueError("the time is out of range; give Unix seconds, not milliseconds")
    return seconds


_Time = Annotated[float, BeforeValidator(_unix_seconds, json_schema_input_type=float | datetime)]


class HistoryQuery(BaseModel):
    # A misspelt parameter would otherwise give the wrong rows without a word.
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    kind: HistoryKind | None = Field(None, description="Default: `pack`, or `cell` when a cell is given.")
    cell: int | None = Field(None, description="Needed for `cell`; narrows `health` and `events`.")
    start: _Time | None = Field(None, description="Unix seconds, or ISO 8601 with a zone.")
    end: _Time | None = Field(None, description="Like `start`. Default: now.")
    last_s: float | None = Field(None, gt=0, le=_LATEST_S, description="The length of the range, in place of `start`.")
    points: int = Field(500, ge=1, le=10_000, description="The most rows to return.")
    format: Literal["json", "csv"] = "json"


def _kind(query: HistoryQuery) -> HistoryKind:
    kind = query.kind or ("pack" if query.cell is None else "cell")
    if kind == "cell" and query.cell is None:
        raise HTTPException(422, "kind=cell needs cell=N")
    if kind == "pack" and query.cell is not None:
        raise HTTPException(422, "kind=pack takes no cell; ask for kind=cell")
    return kind


def _range(query: HistoryQuery, kind: HistoryKind, now: float) -> tuple[float, float]:
    if query.start is not None and query.last_s is not None:
        raise HTTPException(422, "give start or last_s, not both")
    end = max(now, query.start or 0.0) if query.end is None else query.end
    if query.start is None:
        span_s = query.last_s or (_DEFAULT_SPAN_S if kind in ("pack", "cell") else end)
        return max(end - span_s, 0.0), end
    if query.start > end:
        raise HTTPException(422, "start is after end")
    return query.start, end


def _rows(kind: HistoryKind, stored: Sequence[Mapping[str, object]]) -> list[dict[str, Any]]:
    return [{name: plain(row.get(name), name) for name in _COLUMNS[kind]} for row in stored]


def _csv_reply(kind: HistoryKind, cell: int | None, rows: list[dict[str, Any]]) -> Response:
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS[kind])
    writer.writeheader()
    writer.writerows(rows)
    name = kind if cell is None else f"{kind}-{cell}"
    headers = NO_STORE | {"Content-Disposition": f'attachment; filename="bmsd-{name}.csv"'}
    return Response(text.getvalue(), headers=headers, media_type="text/csv")


def history_routes(hub: Hub, store: History | None) -> APIRouter:
    router = APIRouter(tags=["history"])
    readers = anyio.CapacityLimiter(_READERS)
    responses = problems({404: "No such cell", 503: "The store is unavailable"}) | text_reply("text/csv")

    @router.get("/history", response_model=HistoryPage, responses=responses)
    async def history(query: Annotated[HistoryQuery, Query()]) -> Response:
        """Downsampled pack or cell history (by default the last hour), or the health trend or event log (all of it)."""
        kind, cell = _kind(query), query.cell
        if cell is not None:
            require_cell(cell, hub.series)
        # The daemon's own clock, which runs ahead of ours in an accelerated demo.
        start, end = _range(query, kind, now=hub.view().snapshot.time)
        if store is None:
            raise HTTPException(503, _UNAVAILABLE)

        def read() -> Response:
            rows = _rows(kind, store.read(kind, cell=cell, start=start, end=end, points=query.points))
            if query.format == "csv":
                return _csv_reply(kind, cell, rows)
            return json_reply(encode({"kind": kind, "cell": cell, "start": start, "end": end, "rows": rows}))

        try:
            with anyio.fail_after(_TIMEOUT_S):
                return await anyio.to_thread.run_sync(read, abandon_on_cancel=True, limiter=readers)
        except Exception as error:
            # Only the type: a driver's message can hold the database's address and user.
            log.warning("history could not be read: %s", type(error).__name__)
            raise HTTPException(503, _UNAVAILABLE) from None

    return router
