"""The live dashboard: static files that read the REST API. They hold no data, so they need no token."""

import functools
from pathlib import Path

from fastapi import APIRouter, HTTPException, Response

__all__ = ["router"]

_STATIC = Path(__file__).parent / "static"
# Stated here because `mimetypes` asks the host, and browsers refuse a module of the wrong type.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    # The browser itself then refuses other hosts, and any script that a name might smuggle in.
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}

router = APIRouter(include_in_schema=False)


@functools.cache
def _files() -> dict[str, bytes]:
    """Read once, so that a request never names a path on disk and an upgrade never mixes two versions."""
    paths = (path for path in _STATIC.rglob("*") if path.suffix in _MEDIA_TYPES)
    return {path.relative_to(_STATIC).as_posix(): path.read_bytes() for path in paths}


@router.get("/")
def page() -> Response:
    return asset("index.html")


@router.get("/static/{name:path}")
def asset(name: str) -> Response:
    if name not in _files():
        raise HTTPException(404, "Not Found")
    return Response(_files()[name], media_type=_MEDIA_TYPES[Path(name).suffix], headers=_HEADERS)
