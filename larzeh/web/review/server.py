"""Opens a results folder or a centre's catalogue for review, and serves it on loopback."""

import os
import signal
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote

import uvicorn
from fastapi import Depends, FastAPI

from larzeh.cataloguing.exports import refresh
from larzeh.cataloguing.folder import open_results
from larzeh.cataloguing.setup import Setup
from larzeh.errors import UsageError
from larzeh.seismology.travel_times import TravelTimes
from larzeh.service.config import (
    CentreConfig,
    find_archives,
    find_catalogue,
    is_config,
    load_config,
    load_stations,
)
from larzeh.web.access import require_token
from larzeh.web.app import create_app, server_config
from larzeh.web.host.options import TOKEN_VARIABLE, Options, listen, new_token
from larzeh.web.review import routes
from larzeh.web.review.archive import Archive
from larzeh.web.review.desk import Desk
from larzeh.web.routes import fdsn

HOST = "127.0.0.1"


def open_desk(source: Path, waveforms: Sequence[str] = (), stations: Sequence[Path] = ()) -> Desk:
    """Waveforms and stations that are not given are those of the centre's config and the catalogue's runs."""
    catalogue, usual, tiles = find_catalogue(source), Setup(), None
    store = open_results(catalogue)
    inputs: list[str | Path] = list(Setup.all_waveforms(store))
    if is_config(source):
        config = load_config(CentreConfig, source)
        settings = config.settings(source)
        usual = Setup(settings.velocity_model, settings.attenuation)
        stations, tiles = stations or config.stations, config.web.tiles if config.web else None
        inputs += find_archives(source)
    if not (stations := stations or [Path(each) for each in (Setup.of(store) or usual).station_files]):
        raise UsageError(f"{source}: does not say where its station file is; give it with --stations")
    token = os.environ.get(TOKEN_VARIABLE) or new_token()
    options = Options(catalogue, TravelTimes(), HOST, token, tiles, load_stations(stations))
    return Desk(options, store, Archive(waveforms or inputs, progress=True), usual, source.resolve().name)


def review_app(desk: Desk) -> FastAPI:
    app = create_app(desk, routes.pages, routes.api)
    fdsn.serve(app, desk.store, dependencies=[Depends(require_token)])
    return app


def serve(desk: Desk, port: int, on_ready: Callable[[str], None]) -> None:
    """Serve until Ctrl-C or SIGTERM, and then write the exports anew. `on_ready` gets the page's link."""
    with closing(desk.store), listen(HOST, port) as listener, suppress(KeyboardInterrupt):
        secret = "" if os.environ.get(TOKEN_VARIABLE) else f"#token={quote(desk.options.token)}"
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        desk.warm_up()
        on_ready(f"http://{HOST}:{listener.getsockname()[1]}/{secret}")
        uvicorn.Server(server_config(review_app(desk))).run([listener])
    refresh(desk.options.catalogue, desk.stations)
