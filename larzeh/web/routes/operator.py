"""What the operator view reads, and the two things that an operator can do."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, get_args

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, Field

from larzeh.network.catalogue.store import Filter
from larzeh.network.messages.event import Arrival
from larzeh.network.messages.fields import readable
from larzeh.network.messages.station import station_of
from larzeh.seismology.records import Status
from larzeh.times import NS, iso
from larzeh.web.access import require_token
from larzeh.web.earthquakes import EventAndAlert, event_of, ordered, with_alerts
from larzeh.web.live.decimation import MS, channel_traces, pick_marks, probability_traces
from larzeh.web.routes.operator_schemas import DetailView, LogView, NetworkView, WaveformsView
from larzeh.web.routes.public import MAX_EVENTS, find_earthquake
from larzeh.web.schemas import EventView, failures, region_name
from larzeh.web.state import TheBoard

LOG_ROWS = 200
_LOGGED = "id", "version", "kind", "magnitude", "reason", "latitude", "longitude"
PUBLIC_REASONS = {
    "false": "there was no earthquake",
    "duplicate": "it repeated another alert",
    "wrong": "its place or size was wrong",
    "test": "it came from a test or from maintenance",
}

router = APIRouter(
    prefix="/api/operator",
    tags=["operator"],
    dependencies=[Depends(require_token)],
    responses=failures(401, 503),
)


class Signed(BaseModel):
    model_config = ConfigDict(extra="forbid", str_strip_whitespace=True)

    operator: str = Field("operator", min_length=1, max_length=80)
    reason: str = Field("", max_length=300, description="A note for the log. The public never sees it.")


class Cancel(Signed):
    event: str
    public_reason: Literal[tuple(PUBLIC_REASONS)] | None = Field(  # type: ignore[valid-type]
        None, description="What receivers and the public are told, if more than that an operator cancelled"
    )


class Mute(Signed):
    station: str = Field(description="NET.STA")
    muted: bool = True


@router.get("/network", response_model=NetworkView)
async def network(board: TheBoard) -> Response:
    """Stations, nodes, the delay of each stage, clusters, centres and present problems."""
    state = board.status.for_operator
    problems = board.problems()
    return await board.work(lambda: JSONResponse(state() | {"problems": problems}), public=False)


@router.get("/waveforms", response_model=WaveformsView, responses=failures(404))
async def waveforms(
    board: TheBoard, station: str, seconds: Annotated[int, Query(ge=5, le=120)] = 60
) -> Response:
    """A station's newest waveforms, probability curves and picks, thinned for plotting."""
    known = next((s for s in board.status.stations if s["code"] == station), None)
    if known is None:
        raise HTTPException(404, f"no station has the code {station!r}; /api/operator/network lists them")
    end_ns = board.status.ended_ns or (board.now_ns // NS + 1) * NS
    window_ns = end_ns - seconds * NS, end_ns
    packets, curves, picks = await board.link.waveforms(station, *window_ns)

    def thinned() -> Response:
        return JSONResponse(
            {
                "window_ms": [time_ns // MS for time_ns in window_ns],
                "channels": channel_traces(packets, *window_ns, board.options.stations),
                "curves": probability_traces(curves, *window_ns),
                "picks": pick_marks(picks, *window_ns),
            }
        )

    return await board.work(thinned, public=False)


@router.get("/events", response_model=list[EventView])
async def events(
    board: TheBoard,
    order: Literal["time", "magnitude", "depth_km", "stations"] = "time",
    descending: bool = True,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
    limit: Annotated[int, Query(ge=1, le=MAX_EVENTS)] = LOG_ROWS,
) -> Any:
    """A page of the events, withdrawn ones included. Recent alerts that have no event here head the first."""
    column = "time_ns" if order == "time" else order

    alerts = board.feed.latest()
    recent = [] if offset else [alerts[key] for key in board.public_status()["alerts"]]

    def read() -> list[EventAndAlert]:
        stored = ordered(
            board.catalogue, Filter(statuses=get_args(Status)), column, descending, offset, limit
        )
        unlocated = [EventAndAlert(None, each) for each in recent if not event_of(board.catalogue, each)]
        return unlocated + with_alerts(board.catalogue, stored, alerts)

    return board.describe(await board.work(read, public=False))


@router.get("/events/{event_id}", response_model=DetailView, responses=failures(404))
async def event(board: TheBoard, event_id: str) -> Response:
    """An event's solutions in order, its arrivals with their residuals, and its record section."""
    found = await find_earthquake(board, event_id, public=False)
    own_id = found.origin.id
    arrivals = await board.work(board.catalogue.arrivals, own_id, public=False)
    if found.event:
        history = [each.to_dict() for each in await board.work(board.catalogue.history, own_id, public=False)]
    else:
        history = board.describe(
            [EventAndAlert(None, each) for each in board.feed.alerts() if each.id == own_id]
        )
    return JSONResponse(
        {
            "event": board.describe([found])[0],
            "history": history or board.describe([found]),  # An event of a later run has no live solutions.
            "arrivals": _arrival_rows(arrivals),
            "section": await board.sections.of(found.origin, arrivals, board.now_ns),
        }
    )


def _arrival_rows(arrivals: Sequence[Arrival]) -> list[dict[str, Any]]:
    keys = "phase", "residual_s", "distance_km", "azimuth_deg", "magnitude"
    return [
        {"station": station_of(a.pick), "time": iso(a.pick.time_ns)} | {key: getattr(a, key) for key in keys}
        for a in arrivals
    ]


@router.get("/log", response_model=LogView)
async def log(board: TheBoard) -> dict[str, Any]:
    """The newest alerts with their delivery to each receiver, and what operators did."""
    alerts = board.feed.alerts()[::-1][:LOG_ROWS]

    def read() -> dict[str, Any]:
        deliveries: dict[tuple[str, int], list[dict[str, Any]]] = {}
        for event_id in {alert.id for alert in alerts}:
            for delivery in board.catalogue.deliveries(event_id):
                deliveries.setdefault((event_id, delivery.version), []).append(readable(delivery))
        return {
            "alerts": [
                {key: getattr(alert, key) for key in _LOGGED}
                | {
                    "issued": iso(alert.issued_ns),
                    "time": iso(alert.time_ns),
                    "region": region_name(alert.latitude, alert.longitude),
                    "deliveries": deliveries.get((alert.id, alert.version), []),
                }
                for alert in alerts
            ],
            "actions": [readable(action) for action in board.catalogue.actions()[::-1][:LOG_ROWS]],
        }

    return await board.work(read, public=False)


@router.post("/cancel", status_code=204, responses=failures(400))
async def cancel(board: TheBoard, order: Cancel) -> None:
    """Cancel an event's alert. Every receiver is told, and the action is recorded."""
    told = PUBLIC_REASONS.get(order.public_reason or "")
    await board.link.order("cancel", order.event, order.operator, order.reason, told)
    await board.read_catalogue()


@router.post("/mute", status_code=204, responses=failures(400))
async def mute(board: TheBoard, order: Mute) -> None:
    """Stop or resume using a station's picks. The action is recorded."""
    await board.link.order("mute", order.station, order.muted, order.operator, order.reason)
    await board.ask_centre()
