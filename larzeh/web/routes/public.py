"""The JSON API and the push feed, open to everyone."""

from typing import Annotated, Any

from fastapi import APIRouter, Header, HTTPException, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel

from larzeh.tables.times import parse_time
from larzeh.web.assets.towns import towns_json
from larzeh.web.earthquakes import EventAndAlert, find, joined
from larzeh.web.live.feed import KEPT_ALERTS
from larzeh.web.schemas import (
    AlertView,
    EventView,
    NamedSite,
    Place,
    ShakingView,
    StatusView,
    Town,
    describe_alert,
    failures,
)
from larzeh.web.state import NEWEST_EVENTS, Board, TheBoard

MAX_EVENTS = 1000

router = APIRouter(prefix="/api", tags=["public"])


class Area(BaseModel):
    corners: list[Place]
    sites: list[NamedSite]
    tiles: str | None


def _unknown(event_id: str) -> HTTPException:
    return HTTPException(404, f"no event has the id {event_id!r}; /api/events lists them")


async def find_earthquake(board: Board, event_id: str, public: bool = True) -> EventAndAlert:
    found = await board.work(find, board.catalogue, event_id, public=public)
    # The feed has an alert a moment before the catalogue does.
    if found is None and (alert := board.feed.latest().get(event_id)):
        return EventAndAlert(None, alert)
    if found is None:
        raise _unknown(event_id)
    return found


@router.get("/events", response_model=list[EventView], responses=failures(400))
async def events(
    board: TheBoard,
    start: Annotated[str | None, Query(description="The earliest origin time, ISO 8601")] = None,
    end: Annotated[str | None, Query(description="Only origins before this time")] = None,
    limit: Annotated[int, Query(ge=1, le=MAX_EVENTS)] = MAX_EVENTS,
    withdrawn: Annotated[bool, Query(description="Include withdrawn and cancelled events")] = False,
    unlocated: Annotated[
        bool, Query(description="Include recent alerts from other clusters and from shaking alone")
    ] = False,
) -> Any:
    """Each event's newest solution, the latest earthquake first."""
    start_ns, end_ns = (parse_time(text) if text else None for text in (start, end))
    # Every open page asks for this at once when an event changes.
    if limit <= NEWEST_EVENTS and not (start or end or withdrawn):
        stored = board.newest_events
    else:
        stored = await board.work(board.catalogue.events, start_ns, end_ns, limit, withdrawn)
    found = [
        each
        for each in joined(stored, board.feed.latest(), unlocated)
        if each.event or _is_wanted(each.alert, start_ns, end_ns, withdrawn)
    ]
    return board.describe(found[:limit])


def _is_wanted(alert: Any, start_ns: int | None, end_ns: int | None, withdrawn: bool) -> bool:
    in_span = (start_ns is None or start_ns <= alert.time_ns) and (end_ns is None or alert.time_ns < end_ns)
    return in_span and (withdrawn or alert.kind != "cancel")


@router.get("/largest", response_model=list[EventView])
async def largest(board: TheBoard) -> Any:
    """The three largest events, from M4.5, of the last 30 days, the latest first."""
    return board.describe(joined(board.largest_events, board.feed.latest()))


@router.get("/events/{event_id}", response_model=EventView, responses=failures(404))
async def event(board: TheBoard, event_id: str) -> Any:
    """One event's newest solution. The id may be the event's or its alert's."""
    return board.describe([await find_earthquake(board, event_id)])[0]


@router.get("/events/{event_id}/shaking", response_model=ShakingView, responses=failures(404))
async def shaking(board: TheBoard, event_id: str) -> Response:
    """An earthquake, its last forecast, and the peaks that each station measured."""
    body = await board.shaking(event_id)
    if body is None:
        raise _unknown(event_id)
    return Response(body, media_type="application/json")


@router.get("/alerts", response_model=list[AlertView])
async def alerts(board: TheBoard, limit: Annotated[int, Query(ge=1, le=KEPT_ALERTS)] = 100) -> Any:
    """Every version of the recent alerts, the newest first."""
    newest = board.feed.alerts()[::-1][:limit]
    return await board.work(lambda: [describe_alert(alert, board.options.travel) for alert in newest])


@router.get("/status", response_model=StatusView)
async def status(board: TheBoard) -> Any:
    """Whether the network could warn now."""
    return board.public_status()


@router.get("/area", response_model=Area)
async def area(board: TheBoard) -> Any:
    """The network's extent and its named sites."""
    return {"corners": board.status.corners(), "sites": board.status.sites, "tiles": board.options.tiles}


@router.get("/towns", response_model=list[Town])
async def towns(board: TheBoard) -> Response:
    """Up to 2,000 towns around the network, the largest first. They are from GeoNames (CC BY 4.0)."""
    box = [degrees for corner in board.status.corners() for degrees in corner.values()]
    return Response(await board.work(towns_json, *box) if box else b"[]", media_type="application/json")


@router.get(
    "/feed", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}}
)
async def feed(
    board: TheBoard,
    last_event_id: Annotated[str | None, Header()] = None,
    follow: Annotated[bool | None, Query(openapi_examples={"only the start": {"value": "false"}})] = None,
) -> StreamingResponse:
    """Server-sent events: each `alert` as in /api/alerts, and every second a `status` as in /api/status.

    With `Last-Event-ID`, it starts with the alerts that were missed; otherwise with the current ones.
    With `follow=false` it then ends, which this page needs to show it.
    """
    frames = board.feed.stream(last_event_id, board.public_status, follow is not False)
    return StreamingResponse(frames, media_type="text/event-stream", headers={"X-Accel-Buffering": "no"})
