from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from larzeh.cli._options import speed_option
from larzeh.errors import UsageError

if TYPE_CHECKING:
    import asyncio

    from larzeh.waveforms.blocks import Packet


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--port", type=click.IntRange(0, 65535), default=18000, help="0 takes a free one.")
@click.option("--host", default="127.0.0.1", help="The address to listen on.")
@click.option("--insecure", is_flag=True, help="Allow a host beyond loopback. There is no TLS or login.")
@speed_option("1")
@click.option("--packet", type=click.FloatRange(0.01, 60), default=1.0, help="Seconds in a record, at most.")
@click.option("--records", is_flag=True, help="Send full 512-byte records, as digitisers do.")
@click.option("--now", is_flag=True, help="Date the records from the present.")
@click.option("--loop", is_flag=True, help="Play again and again, with the dates moving on.")
@click.option("--wait-for", type=click.IntRange(0), default=1, help="Play once this many clients have asked.")
@click.option("--protocol", type=click.Choice(["3", "4"]), help="Speak one version only.")
def command(
    inputs: Sequence[str],
    port: int,
    host: str,
    insecure: bool,
    speed: float | None,
    packet: float,
    records: bool,
    now: bool,
    loop: bool,
    wait_for: int,
    protocol: str | None,
) -> None:
    """Serve recorded files over SeedLink v3 and v4, for drills and tests.

    It prints its address, and serves until it is stopped.
    """
    from larzeh.service.config import is_loopback
    from larzeh.service.process import log_as_json, run_until_stopped
    from larzeh.service.seedlink.schedule import Playlist
    from larzeh.service.seedlink.server import ReplayServer

    if not is_loopback(host) and not insecure:
        raise UsageError(
            f"{host} is beyond loopback, and anyone could read the data; to allow it, add --insecure"
        )
    if now and speed != 1:
        raise UsageError("--now keeps the records' dates with the clock, so it needs --speed 1")
    if loop and speed is None:
        raise UsageError("--loop has no end to run to; give --speed a number")
    playlist = Playlist(_read(inputs), None if records else packet, speed=speed or 1e9, now=now, loop=loop)

    async def serve(stop: asyncio.Event) -> None:
        replay = ReplayServer(playlist, wait_for=wait_for, versions=[int(protocol)] if protocol else [3, 4])
        try:
            server = await replay.listen(host, port)
        except OSError as error:
            raise UsageError(f"cannot listen on {host}:{port} ({error.strerror}); choose another") from error
        click.echo(f"{host}:{server.sockets[0].getsockname()[1]}")
        await stop.wait()
        server.close()

    log_as_json("seedlink")
    run_until_stopped(serve)


def _read(inputs: Sequence[str]) -> list[Packet]:
    from larzeh.waveforms.reading import NotWaveformError, find_files, read_packets

    packets = []
    for path in find_files(inputs):
        try:
            packets += read_packets(path, lambda warning: click.echo(warning, err=True))
        except NotWaveformError as error:
            click.echo(f"skipped {error}", err=True)
    return packets
