"""The FDSN event web service, version 1.2."""

import io
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from http import HTTPStatus
from typing import Annotated, Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import PlainTextResponse
from pydantic import ValidationError

from larzeh.errors import printable
from larzeh.network.catalogue.query import SOURCE, EventQuery, parameters
from larzeh.network.catalogue.records import Entry
from larzeh.network.catalogue.store import Store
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


class Source(NamedTuple):
    store: Store
    work: Callable[..., Awaitable[Any]]
    """Runs something slow away from the event loop."""


async def _of_centre(board: TheBoard) -> Source:
    return Source(board.catalogue.store, board.work)


TheSource = Annotated[Source, Depends(_of_centre)]


def serve(app: FastAPI, store: Store, **options: Any) -> None:
    """Add the service to an application that has no centre. The options are those of `include_router`."""
    app.include_router(router, **options)
    app.dependency_overrides[_of_centre] = lambda: Source(store, run_in_threadpool)


@router.get("/query", response_class=Response, openapi_extra={"parameters": _DOCUMENTED})
async def query(source: TheSource, request: Request) -> Response:
    """Events as QuakeML or text."""
    try:
        wanted = EventQuery.model_validate(dict(request.query_params))
    except ValidationError as error:
        return _error(request, 400, "\n".join(f"{e['loc'][0]}: {e['msg']}" for e in error.errors()))
    events = await source.work(wanted.select, source.store)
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
        return PlainTextResponse(await source.work(_text, events, source.store.agency or SOURCE))
    return Response(await source.work(_quakeml, source.store, events, wanted), media_type="application/xml")


def _quakeml(store: Store, events: list[Entry], wanted: EventQuery) -> bytes:
    document = io.BytesIO()
    all_origins = wanted.includeallorigins or wanted.includeallmagnitudes
    write_events(store, events, document, wanted.includearrivals, all_origins)
    return document.getvalue()


def _text(events: list[Entry], agency: str) -> str:
    lines = [_COLUMNS]
    for e in events:
        size = ("", "", "") if e.magnitude is None else (e.magnitude_type, round(e.magnitude, 2), e.author)
        origin = (
            iso(e.time_ns).removesuffix("Z"),
            round(e.latitude, 5),
            round(e.longitude, 5),
            round(e.depth_km, 3),
        )
        cells = e.id, *origin, e.author, agency, agency, e.id, *size, region_name(e.latitude, e.longitude)
        lines.append("|".join(printable(str(cell)).replace("|", "/") for cell in cells))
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
async def catalogs(source: TheSource) -> Response:
    return _names("Catalog", source)


@router.get("/contributors", response_class=Response)
async def contributors(source: TheSource) -> Response:
    return _names("Contributor", source)


def _names(tag: str, source: Source) -> Response:
    root = Element(f"{tag}s")
    SubElement(root, tag).text = printable(source.store.agency or SOURCE)
    return Response(tostring(root), media_type="application/xml")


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
