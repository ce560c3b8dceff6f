from pathlib import Path
from typing import Any

import click

from larzeh.cli._options import PATH, input_options, stations_option


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "--picks",
    multiple=True,
    required=True,
    metavar="FILE|DIR",
    help="QuakeML, Nordic, NonLinLoc, hypoDD, ISF, a table with station, phase and time, or a catalogue: "
    "a results folder or a centre's config, whose confirmed events are then the labels. May be repeated.",
)
@click.option("--output", "-o", required=True, type=PATH, metavar="DIR")
@click.option("--length", "length_s", type=click.IntRange(10, 600), default=60, metavar="SECONDS")
@click.option("--noise/--no-noise", default=True, help="Also cut the noise before each earthquake.")
@click.option(
    "--min-stations",
    type=click.IntRange(1),
    default=1,
    metavar="N",
    help="Cut only events that were picked at this many stations.",
)
@click.option("--unreviewed", is_flag=True, help="Also take a catalogue's events that nobody has confirmed.")
@click.option("--collection", metavar="NAME", help="A name for these records.  [default: DIR's]")
@stations_option(help="Its dips tell numbered channels apart, and make up positive.")
@input_options
def command(inputs: tuple[str, ...], picks: tuple[str, ...], output: Path, **options: Any) -> None:
    """Cut a labelled data set from waveforms and picks.

    INPUT is a file, a folder, a glob, the root of an SDS tree, or an FDSN service.
    """
    from larzeh.datasets.cutting import cut
    from larzeh.errors import InputError, UsageError, printable
    from larzeh.service.config import find_catalogue, is_config
    from larzeh.waveforms.reading import find_files

    try:
        find_files(picks, "a file of picks")
    except InputError as error:
        raise UsageError(f"--picks {error}") from error
    sources = [find_catalogue(Path(each)) if is_config(Path(each)) else each for each in picks]
    report = cut(inputs, sources, output, progress=True, **options)
    for line in report.lines():
        click.echo(printable(line), err=True)
    if report.problems:
        raise click.exceptions.Exit(1)
