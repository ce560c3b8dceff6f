"""The pages, and the files that they load."""

from pathlib import Path

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import FileResponse, HTMLResponse

from larzeh.web.access import CHALLENGE, HasToken
from larzeh.web.assets.coastline import MAX_ZOOM, tile_svg
from larzeh.web.assets.libraries import BROWSER_FILES, installed_path
from larzeh.web.served import Served, TheServed

STATIC = Path(__file__).parent.parent / "static"
_KEEP_A_DAY = {"Cache-Control": "public, max-age=86400"}

router, files = APIRouter(include_in_schema=False), APIRouter(include_in_schema=False)


def page(name: str, served: Served, allowed: bool = True) -> Response:
    policy = (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; base-uri 'none'; frame-ancestors 'self'; "
        f"img-src 'self' data: {served.options.tile_origin}"
    )
    headers = {"Content-Security-Policy": policy.strip(), **({} if allowed else CHALLENGE)}
    html = (STATIC / "head.html").read_bytes() + (STATIC / name).read_bytes()
    return HTMLResponse(html, 200 if allowed else 401, headers)


@router.api_route("/", methods=["GET", "HEAD"])
async def public_page(served: TheServed) -> Response:
    return page("public.html", served)


@router.get("/earthquake")
async def earthquake_page(served: TheServed) -> Response:
    """It reads `?id=` itself."""
    return page("earthquake.html", served)


@router.get("/operator")
async def operator_page(served: TheServed, has_token: HasToken) -> Response:
    # The page holds no data. A browser shows it under a 401 too, and it then asks for the token.
    return page("operator.html", served, has_token)


@files.get("/libraries/{name}")
async def library(name: str) -> Response:
    if name not in BROWSER_FILES:
        raise HTTPException(404)
    return FileResponse(installed_path(*BROWSER_FILES[name]), headers=_KEEP_A_DAY)


@files.get("/map/{zoom}/{x}/{y}.svg")
async def map_tile(served: TheServed, zoom: int, x: int, y: int) -> Response:
    if not (0 <= zoom <= MAX_ZOOM and 0 <= x < 2**zoom and 0 <= y < 2**zoom):
        raise HTTPException(404)
    return Response(await served.work(tile_svg, zoom, x, y), headers=_KEEP_A_DAY, media_type="image/svg+xml")
