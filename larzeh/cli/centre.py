from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import click

from larzeh.cli._options import _keep_libraries_to_one_thread

if TYPE_CHECKING:
    from larzeh.service.centre.main import CentreService


@click.command()
@click.argument("config_path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Read the config, its stations and its certificates, and exit.")
def command(config_path: Path, check: bool) -> None:
    """Run a centre until it is stopped.

    It takes picks from the bus, issues alerts and serves the web views. `larzeh deploy` writes a CONFIG.
    Larzeh is not a certified public warning system.
    """
    _keep_libraries_to_one_thread()
    import asyncio

    from larzeh.service.centre.main import CentreService
    from larzeh.service.config import CentreConfig, load_config
    from larzeh.service.process import log_as_json, run_until_stopped

    config = load_config(CentreConfig, config_path)
    if check:
        for warning in CentreService.check(config, config_path):
            click.echo(f"warning: {warning}", err=True)
        click.echo(f"{config_path}: the config is sound")
        return

    async def serve(stop: asyncio.Event) -> None:
        service = CentreService(config, config_path)
        with ExitStack() as stack:
            _serve_views(service, stack)
            await service.run(stop)

    log_as_json(config.name, [config.bus.secret(), config.web.secret() if config.web else None])
    run_until_stopped(serve)


def _serve_views(service: CentreService, stack: ExitStack) -> None:
    import asyncio
    import logging

    web = service.config.web
    if web is None or service.catalogue.path == ":memory:":
        return
    from larzeh.service.centre.web_backend import WebBackend
    from larzeh.web.host.supervisor import WebServer

    server = WebServer(
        WebBackend(service),
        catalogue=service.catalogue.path,
        port=web.port,
        host=web.host,
        token=web.secret(),
        tiles=web.tiles,
        travel=service.centre.travel,
        stations=service.centre.stations,
        loop=asyncio.get_running_loop(),
    )
    stack.enter_context(server)
    service.publisher.on_alert = server.publish
    addresses = {"url": server.url, "operator_url": server.operator_url, "port": server.port}
    logging.getLogger(__name__).info("web views listening", extra=addresses)
