"""Probes and metrics."""

import gzip

from fastapi import APIRouter, Request, Response

from bmsd.serve.hub import Hub
from bmsd.serve.metrics import CONTENT_TYPE, Metrics
from bmsd.serve.render import encode
from bmsd.serve.routes.replies import NO_STORE, json_reply, text_reply
from bmsd.serve.schemas import Liveness, Readiness


def probe_routes(hub: Hub) -> APIRouter:
    router = APIRouter(tags=["monitoring"])

    @router.head("/healthz", include_in_schema=False)
    @router.get("/healthz", response_model=Liveness, responses={503: {"model": Liveness}})
    async def healthz() -> Response:
        """200 while the loop is ticking, whether or not the bus has data."""
        ticking = hub.ticking
        return json_reply(encode(Liveness(ticking)), 200 if ticking else 503)

    @router.head("/readyz", include_in_schema=False)
    @router.get("/readyz", response_model=Readiness, responses={503: {"model": Readiness}})
    async def readyz() -> Response:
        """200 while the estimates are fresh."""
        snapshot = hub.view().snapshot
        return json_reply(encode(Readiness(snapshot.ready, snapshot.pack.status)), 200 if snapshot.ready else 503)

    return router


def metric_routes(source: Metrics) -> APIRouter:
    router = APIRouter(tags=["monitoring"])

    @router.get("/metrics", response_class=Response, responses=text_reply("text/plain"))
    async def metrics(request: Request) -> Response:
        """Prometheus's text format."""
        body, headers = source.render(), NO_STORE
        if "gzip" in request.headers.get("accept-encoding", "").replace(" ", "").split(","):
            body, headers = gzip.compress(body, compresslevel=1), headers | {"Content-Encoding": "gzip"}
        return Response(body, headers=headers, media_type=CONTENT_TYPE)

    return router
