"""The FDSN event web service, version 1.2."""

import io
from datetime import UTC, datetime
from http import HTTPStatus
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from pydantic import ValidationError

from larzeh.network.catalogue import Catalogue
from larzeh.network.catalogue.query import MAGNITUDE_TYPE, SOURCE, EventQuery, parameters
from larzeh.network.messages.event import Event
from larzeh.network.quakeml import write_events
from larzeh.times import iso
from larzeh.web.schemas import region_name
from larzeh.web.state import TheBoard

VERSION = "1.2.0"
MAX_EVENTS = 10_000
MAX_EVENTS_WITH_ARRIVALS = 200
_COLUMNS = (
    "#EventID|Time|Latitude|Longitude|Depth/km|Author|Catalog|Contributor|ContributorID|MagType|Magnitude|"
    "MagAuthor|EventLocationName"
)
_XSD_TYPES = {"number": "double", "integer": "int", "date-time": "dateTime"}

router = APIRouter(prefix="/fdsnws/event/1", tags=["FDSN"])
_DOCUMENTED = [{"name": name, "in": "query", "schema": schema} for name, schema in parameters().items()]


@router.get("/query", response_class=Response, openapi_extra={"parameters": _DOCUMENTED})
async def query(board: TheBoard, request: Request) -> Response:
    """Events as QuakeML or text."""
    try:
        wanted = EventQuery.model_validate(dict(request.query_params))
    except ValidationError as error:
        return _error(request, 400, "\n".join(f"{e['loc'][0]}: {e['msg']}" for e in error.errors()))
    events = await board.work(wanted.select, board.catalogue)
    if not events:
        return (
            Response(status_code=204) if wanted.nodata == 204 else _error(request, 404, "No event matches.")
        )
    most = MAX_EVENTS_WITH_ARRIVALS if wanted.includearrivals else MAX_EVENTS
    if len(events) > most:
        return _error(
            request, 413, f"{len(events)} events match; ask for at most {most} with limit and offset."
        )
    if wanted.format == "text":
        return PlainTextResponse(await board.work(_text, events))
    document = await board.work(_quakeml, board.catalogue, events, wanted.includearrivals)
    return Response(document, media_type="application/xml")


def _quakeml(catalogue: Catalogue, events: list[Event], arrivals: bool) -> bytes:
    document = io.BytesIO()
    write_events(catalogue, events, document, arrivals)
    return document.getvalue()


def _text(events: list[Event]) -> str:
    lines = [_COLUMNS]
    for e in events:
        size = (
            ("", "", "") if e.magnitude is None else (e.magnitude_type or MAGNITUDE_TYPE, e.magnitude, SOURCE)
        )
        origin = iso(e.time_ns).removesuffix("Z"), e.latitude, e.longitude, e.depth_km
        cells = e.id, *origin, SOURCE, SOURCE, SOURCE, e.id, *size, region_name(e.latitude, e.longitude)
        lines.append("|".join(map(str, cells)))
    return "\n".join(lines) + "\n"


def _error(request: Request, status: int, detail: str) -> Response:
    parts = (
        f"Error {status}: {HTTPStatus(status).phrase}",
        detail,
        f"Usage details are available from {request.base_url}api/docs",
        f"Request:\n{request.url}",
        f"Request Submitted:\n{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}",
        f"Service version:\n{VERSION}\n",
    )
    return PlainTextResponse("\n\n".join(parts), status)


@router.get("/version", response_class=PlainTextResponse)
async def version() -> str:
    return VERSION


@router.get("/catalogs", response_class=Response)
async def catalogs() -> Response:
    return _names("Catalog")


@router.get("/contributors", response_class=Response)
async def contributors() -> Response:
    return _names("Contributor")


def _names(tag: str) -> Response:
    return Response(f"<{tag}s><{tag}>{SOURCE}</{tag}></{tag}s>", media_type="application/xml")


@router.get("/application.wadl", response_class=Response)
async def wadl(request: Request) -> Response:
    """The description from which clients learn the parameters."""
    root = Element(
        "application",
        {"xmlns": "http://wadl.dev.java.net/2009/02", "xmlns:xs": "http://www.w3.org/2001/XMLSchema"},
    )
    resources = SubElement(root, "resources", base=f"{request.base_url}fdsnws/event/1/")
    method = SubElement(SubElement(resources, "resource", path="query"), "method", id="query", name="GET")
    listed = SubElement(method, "request")
    for name, schema in parameters().items():
        SubElement(listed, "param", name=name, style="query", type=_xsd_type(schema))
    return Response(tostring(root, "utf-8", xml_declaration=True), media_type="application/xml")


def _xsd_type(schema: dict[str, Any]) -> str:
    kind = schema.get("format", schema["type"])
    return f"xs:{_XSD_TYPES.get(kind, kind)}"
