from pathlib import Path

import click

from larzeh.cli._options import open_in_browser, stations_option


@click.command()
@click.argument("source", metavar="DIR|CENTRE_CONFIG", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--waveforms",
    multiple=True,
    metavar="INPUT",
    help="Files, folders, globs, SDS trees or an FDSN service.  [default: the catalogue's own]",
)
@stations_option(help=" [default: the catalogue's own]")
@click.option("--port", type=click.IntRange(0, 65535), default=0, metavar="PORT", help="0 takes a free one.")
def command(source: Path, waveforms: tuple[str, ...], stations: tuple[Path, ...], port: int) -> None:
    """Look at a catalogue's events in the browser, and correct, confirm or reject them.

    Each change is stored as it is made. The page listens on loopback, and needs the token in its link.
    """
    from larzeh.web.assets.libraries import require_packages

    require_packages()
    from larzeh.errors import printable
    from larzeh.web.review.server import open_desk, serve

    def invite(url: str) -> None:
        click.echo(f"Review at {url}\nCtrl-C stops it.", err=True)
        open_in_browser(url)

    desk = open_desk(source, waveforms, stations)
    for problem in desk.archive.summary.problems:
        click.echo(f"could not use {printable(problem)}", err=True)
    serve(desk, port, invite)
