"""The review page and its API, all of which needs the token. The handlers run on worker threads."""

import getpass
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Response
from pydantic import BaseModel, Field, StringConstraints
from pydantic_core import to_json

from larzeh.errors import InputError
from larzeh.network.catalogue.store import LISTED, Filter
from larzeh.network.messages.fields import as_text
from larzeh.tables.times import parse_time
from larzeh.web.access import HasToken, require_token
from larzeh.web.review import views
from larzeh.web.review.archive import packed_traces
from larzeh.web.review.changes import TYPES, Change, Milliseconds, SetPick, to_ns
from larzeh.web.review.desk import Desk, revision_of
from larzeh.web.routes.pages import page
from larzeh.web.served import served_of

MAX_PLACES = 20_000
MAX_SPAN_MS = 1_000_000
_STATUSES = {"open": ("automatic", "edited"), "confirmed": ("confirmed",), "rejected": ("rejected",)}
_ORDERS = {"time": "time_ns", "rms": "rms_s", "gap": "gap_deg"}

TheDesk = Annotated[Desk, Depends(served_of)]
pages = APIRouter(include_in_schema=False)
api = APIRouter(prefix="/api/review", tags=["review"], dependencies=[Depends(require_token)])


class Signed(BaseModel):
    author: Annotated[str, StringConstraints(strip_whitespace=True, max_length=80)]

    def name(self) -> str:
        if not self.author:
            raise InputError("type your name at the top, since each change is stored with it")
        return as_text(self.author)


class Changed(Signed):
    change: Change


class Added(Signed):
    picks: list[SetPick]


class Span(BaseModel):
    start_ms: Milliseconds
    end_ms: Milliseconds
    stations: list[str] = Field(max_length=1000)


def _filter(
    status: Literal["open", "confirmed", "rejected"] | None = None,
    start: str | None = None,
    end: str | None = None,
    min_magnitude: float | None = None,
    max_magnitude: float | None = None,
    min_rms_s: float | None = None,
    min_gap_deg: float | None = None,
    max_stations: Annotated[int | None, Query(ge=0, le=10**6)] = None,
) -> Filter:
    start_ns, end_ns = (parse_time(text) if text else None for text in (start, end))
    statuses = _STATUSES[status] if status else LISTED.statuses
    return Filter(
        start_ns, end_ns, min_magnitude, max_magnitude, statuses, min_rms_s, min_gap_deg, max_stations
    )


Wanted = Annotated[Filter, Depends(_filter)]


def _json(body: Any) -> Response:
    return Response(to_json(body, inf_nan_mode="null"), media_type="application/json")


@pages.get("/")
def review_page(desk: TheDesk, has_token: HasToken) -> Response:
    return page("review.html", desk, has_token)


@api.get("/about")
def about(desk: TheDesk) -> Response:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        user = ""
    return _json({"name": desk.name, "user": user, "types": TYPES, "tiles": desk.options.tiles})


@api.get("/events")
def events(
    desk: TheDesk,
    wanted: Wanted,
    order: Literal["doubt", "time", "magnitude", "stations", "rms", "gap"] = "doubt",
    descending: bool = True,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Response:
    """One page of the events that pass the filters, and how many do."""
    entries = desk.store.entries(wanted, _ORDERS.get(order, order), descending, offset, limit)
    return _json({"count": desk.store.count(wanted), "events": list(map(views.row, entries))})


@api.get("/places")
def places(desk: TheDesk, wanted: Wanted) -> Response:
    """The largest of the same events, for the map."""
    entries = desk.store.entries(wanted, "magnitude", True, 0, MAX_PLACES)
    rows = [(each.id, each.latitude, each.longitude, each.magnitude, each.status) for each in entries]
    return _json({"count": desk.store.count(wanted), "places": rows})


@api.get("/events/{event_id:path}")
def event(desk: TheDesk, event_id: str, known: int | None = None) -> Response:
    """An event with its stations, picks and history, or null while `known` is its newest revision."""
    found = desk.get(event_id)
    return _json(None if revision_of(found).number == known else views.event(desk, found))


@api.post("/events/{event_id:path}")
def change(desk: TheDesk, event_id: str, order: Changed) -> Response:
    """Make one change, relocate and measure the event if that is needed, and store it."""
    return _json(views.event(desk, desk.change(event_id, order.change, order.name())))


@api.get("/draft")
def draft(
    desk: TheDesk, time: str, latitude: float | None = None, longitude: float | None = None
) -> Response:
    return _json(views.draft(desk, parse_time(time), latitude, longitude))


@api.post("/events")
def add(desk: TheDesk, order: Added) -> Response:
    """Locate, measure and store an event that was missed."""
    return _json(views.event(desk, desk.add(order.picks, order.name())))


@api.post("/traces")
def traces(desk: TheDesk, span: Span) -> Response:
    if not 0 < span.end_ms - span.start_ms <= MAX_SPAN_MS:
        raise InputError(f"traces are given for up to {MAX_SPAN_MS // 1000} s at a time")
    span_ns = to_ns(span.start_ms), to_ns(span.end_ms)
    known = len(desk.archive.summary.problems)
    packets = desk.archive.read(desk.stations, span.stations, *span_ns)
    problems = desk.archive.summary.problems[known:]
    if not packets:
        problems.append("there are no waveforms of this time; name them with --waveforms")
    body = packed_traces(packets, span_ns, desk.stations, desk.setup.components, problems)
    return Response(body, media_type="application/octet-stream")
