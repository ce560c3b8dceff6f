"""What the operator view reads, and the two things that an operator can do."""

from collections.abc import Sequence
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, Field

from larzeh.network.messages.event import Arrival
from larzeh.network.messages.fields import readable
from larzeh.network.messages.station import station_of
from larzeh.times import NS, iso
from larzeh.web.access import require_token
from larzeh.web.earthquakes import EventAndAlert, joined
from larzeh.web.live.decimation import MS, channel_traces, pick_marks, probability_traces
from larzeh.web.routes.public import find_earthquake
from larzeh.web.state import TheBoard

LOG_ROWS = 200
ACTION_TIMEOUT_S = 12.0

router = APIRouter(prefix="/api/operator", tags=["operator"], dependencies=[Depends(require_token)])


class Signed(BaseModel):
    model_config = ConfigDict(extra="forbid")

    operator: str = Field("operator", min_length=1, max_length=80)
    reason: str = Field("", max_length=300)


class Cancel(Signed):
    event: str


class Mute(Signed):
    station: str = Field(description="NET.STA")
    muted: bool = True


@router.get("/network")
async def network(board: TheBoard) -> Response:
    """Stations, nodes, the delay of each stage, clusters, centres and present problems."""
    state = board.status.for_operator
    problems = board.problems()
    return await board.work(lambda: JSONResponse(state() | {"problems": problems}), public=False)


@router.get("/waveforms")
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


@router.get("/events")
async def events(board: TheBoard) -> list[dict[str, Any]]:
    """The newest events, withdrawn ones included, and the alerts that have no event at this centre."""
    stored = await board.work(board.catalogue.events, None, None, LOG_ROWS, True, public=False)
    return board.describe(joined(stored, board.feed.latest(), unlocated=True)[:LOG_ROWS])


@router.get("/events/{event_id}")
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
            "history": history,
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


@router.get("/log")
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
                {key: getattr(alert, key) for key in ("id", "version", "kind", "magnitude", "reason")}
                | {
                    "issued": iso(alert.issued_ns),
                    "deliveries": deliveries.get((alert.id, alert.version), []),
                }
                for alert in alerts
            ],
            "actions": [readable(action) for action in board.catalogue.actions()[::-1][:LOG_ROWS]],
        }

    return await board.work(read, public=False)


@router.post("/cancel", status_code=204)
async def cancel(board: TheBoard, order: Cancel) -> None:
    """Cancel an event's alert. Every receiver is told, and the action is recorded."""
    await board.link.call("cancel", order.event, order.operator, order.reason, timeout_s=ACTION_TIMEOUT_S)
    await board.read_catalogue()


@router.post("/mute", status_code=204)
async def mute(board: TheBoard, order: Mute) -> None:
    """Stop or resume using a station's picks. The action is recorded."""
    arguments = order.station, order.muted, order.operator, order.reason
    await board.link.call("mute", *arguments, timeout_s=ACTION_TIMEOUT_S)
    await board.ask_centre()
