"""Health and Prometheus metrics."""

import re
from collections.abc import Iterator
from contextlib import suppress

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse, PlainTextResponse
from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from pydantic import BaseModel

from larzeh.errors import LarzehError
from larzeh.web.access import HasToken
from larzeh.web.state import Board, TheBoard

_STATION_SERIES = re.compile(rb'^.*[{,]station=".*\n', re.MULTILINE)

router = APIRouter(tags=["monitoring"])


class _Gauges(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[GaugeMetricFamily]:
        board = self._board
        for name, meaning, value in (
            ("healthy", "1 while the network could warn", not board.problems()),
            ("viewers", "Open connections to the push feed", board.feed.viewers),
            ("stations", "Stations in the network", len(board.status.stations)),
            ("stations_live", "Stations that are heard, sound and not muted", board.live),
            ("stations_suspect", "Stations that are left out for a fault", len(board.status.suspects())),
            (
                "current_alerts",
                "Events alerted in the last ten minutes",
                len(board.public_status()["alerts"]),
            ),
        ):
            yield GaugeMetricFamily(f"larzeh_web_{name}", meaning, value)


class Health(BaseModel):
    ok: bool
    problems: list[str] = []
    suspect_stations: dict[str, str] = {}


@router.get(
    "/health",
    response_model=Health,
    responses={503: {"model": Health, "description": "The network could not warn now"}},
)
async def health(board: TheBoard, has_token: HasToken) -> Response:
    """200 while the network could warn; otherwise 503. The token adds reasons and suspect stations."""
    problems, suspects = board.problems(), board.status.suspects()
    details = {"problems": problems} | ({"suspect_stations": suspects} if suspects else {})
    return JSONResponse({"ok": not problems} | (details if has_token else {}), 503 if problems else 200)


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(board: TheBoard, has_token: HasToken) -> Response:
    """The views' metrics and the centre's, in Prometheus's text format. Only the token names stations."""
    centre_text = b""
    with suppress(LarzehError):
        centre_text = await board.link.shared_call("metrics") or b""
    if not has_token:
        centre_text = _STATION_SERIES.sub(b"", centre_text)
    return Response(generate_latest(_Gauges(board)) + centre_text, media_type="text/plain; version=0.0.4")
