"""The routes, put together."""

import sqlite3

import uvicorn
from fastapi import APIRouter, FastAPI, HTTPException, Request
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from larzeh import __version__
from larzeh.errors import InputError, LarzehError
from larzeh.web.routes import pages
from larzeh.web.served import Served

MAX_BODY_BYTES = 16 * 1024


def create_app(served: Served, *routers: APIRouter) -> FastAPI:
    app = FastAPIOffline(
        docs_url="/api/docs",
        redoc_url=None,
        static_url="/api/docs/files",
        title="Larzeh",
        version=__version__,
        description="Earthquakes and alerts. This is not a certified public warning system.",
    )
    app.state.served = served
    for router in (*routers, pages.files):
        app.include_router(router)
    app.mount("/static", StaticFiles(directory=pages.STATIC))
    for kind in (LarzehError, sqlite3.Error):
        app.add_exception_handler(kind, _explain)
    app.add_middleware(_Guard)
    return app


def server_config(app: FastAPI) -> uvicorn.Config:
    return uvicorn.Config(
        app, log_config=None, access_log=False, lifespan="off", ws="none", server_header=False
    )


async def _explain(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": str(error)}, 400 if isinstance(error, InputError) else 503)


class _Guard:
    """Bounds a request's body, and keeps caches from showing old news as current."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        received_bytes = 0

        async def bounded_receive() -> Message:
            nonlocal received_bytes
            message = await receive()
            received_bytes += len(message.get("body", b""))
            if received_bytes > MAX_BODY_BYTES:
                raise HTTPException(413, f"a request's body may hold at most {MAX_BODY_BYTES} bytes")
            return message

        async def labelled_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.setdefault("Cache-Control", "no-cache")
                headers["X-Content-Type-Options"] = "nosniff"
            await send(message)

        await self._app(scope, bounded_receive, labelled_send)
