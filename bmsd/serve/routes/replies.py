"""What the routes have in common."""

from typing import Any

from fastapi import HTTPException, Response

from bmsd.serve.schemas import Problem

# A proxy or a browser must not show a kept answer as live.
NO_STORE = {"Cache-Control": "no-store"}


def json_reply(body: bytes, status: int = 200) -> Response:
    return Response(body, status, NO_STORE, "application/json")


def problems(reasons: dict[int, str]) -> dict[int | str, dict[str, Any]]:
    """A route's refusals, for OpenAPI."""
    return {status: {"model": Problem, "description": reason} for status, reason in reasons.items()}


def text_reply(media_type: str) -> dict[int | str, dict[str, Any]]:
    """A success that is not JSON, for OpenAPI. Stated as the route's class, it would be the refusals' type too."""
    return {200: {"content": {media_type: {"schema": {"type": "string"}}}}}


def require_cell(cell: int, series: int) -> None:
    if not 1 <= cell <= series:
        raise HTTPException(404, f"there is no such cell; they count from 1 to {series}")
