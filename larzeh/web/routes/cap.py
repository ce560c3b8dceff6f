"""Alerts in CAP 1.2, listed in an Atom feed as CAP aggregators expect."""

from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, tostring

from fastapi import APIRouter, HTTPException, Request, Response

from larzeh.network.alerts.cap import identifier, to_cap
from larzeh.network.messages.alert import Alert
from larzeh.times import iso
from larzeh.web.schemas import failures, region_name
from larzeh.web.state import TheBoard

ENTRIES = 100
CAP_TYPE = "application/cap+xml"

router = APIRouter(prefix="/cap", tags=["CAP"])


@router.get("/feed.atom", response_class=Response)
async def cap_feed(board: TheBoard, request: Request) -> Response:
    """The newest alerts, each with a link to its CAP message."""
    alerts = board.feed.alerts()[::-1][:ENTRIES]
    address = f"{request.base_url}cap"
    feed = Element("feed", xmlns="http://www.w3.org/2005/Atom")
    updated_ns = alerts[0].issued_ns if alerts else board.now_ns
    _fill(feed, id=f"{address}/feed.atom", title="Larzeh earthquake alerts", updated=iso(updated_ns))
    _fill(SubElement(feed, "author"), name="Larzeh")
    SubElement(feed, "link", rel="self", href=f"{address}/feed.atom")
    for alert in alerts:
        entry = SubElement(feed, "entry")
        _fill(
            entry,
            id=f"urn:larzeh:{quote(identifier(alert))}",
            title=_title(alert),
            updated=iso(alert.issued_ns),
        )
        href = f"{address}/{quote(alert.id, safe='')}/{alert.version}.xml"
        SubElement(entry, "link", rel="alternate", type=CAP_TYPE, href=href)
    return Response(tostring(feed, "utf-8", xml_declaration=True), media_type="application/atom+xml")


@router.get("/{event_id}/{version}.xml", response_class=Response, responses=failures(404))
async def cap_message(board: TheBoard, event_id: str, version: int) -> Response:
    """One version of an alert."""
    stored = await board.work(lambda: [alert for _, alert in board.catalogue.alerts(event_id=event_id)])
    for alert in (*board.feed.alerts(), *stored):
        if (alert.id, alert.version) == (event_id, version):
            return Response(to_cap(alert), media_type=CAP_TYPE)
    raise HTTPException(404, f"{event_id!r} has no alert of version {version}; /cap/feed.atom lists them")


def _fill(parent: Element, **texts: str) -> None:
    for tag, text in texts.items():
        SubElement(parent, tag).text = text


def _title(alert: Alert) -> str:
    size = "" if alert.magnitude is None else f"M{alert.magnitude:.1f} "
    marks = ["EXERCISE"] * alert.exercise + ["Cancelled"] * (alert.kind == "cancel")
    return ": ".join([*marks, f"{size}earthquake, {region_name(alert.latitude, alert.longitude)}"])
