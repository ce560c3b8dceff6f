import sys
from pathlib import Path

import click


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "--picks",
    "pick_files",
    multiple=True,
    required=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    metavar="FILE",
    help="QuakeML, or CSV with station, phase and time. May be repeated.",
)
@click.option("--output", "-o", required=True, type=click.Path(path_type=Path), metavar="DIR")
@click.option("--length", "length_s", type=click.IntRange(10, 600), default=60, metavar="SECONDS")
@click.option("--noise/--no-noise", default=True, help="Also cut the noise before each earthquake.")
@click.option("--collection", metavar="NAME", help="A name for these records.  [default: DIR's]")
@click.option("--components", metavar="Z=A,N=B,E=C", help="For channels whose codes do not say.")
def command(
    inputs: tuple[str, ...],
    pick_files: tuple[Path, ...],
    output: Path,
    length_s: int,
    noise: bool,
    collection: str | None,
    components: str | None,
) -> None:
    """Cut a labelled data set from waveform files and picks."""
    from tqdm import tqdm

    from larzeh.datasets.bulletin import Reading, read_bulletin
    from larzeh.datasets.cutting import WaveformIndex, check_free, cut_records, write_records
    from larzeh.waveforms.channels import parse_components
    from larzeh.waveforms.reading import find_files

    check_free(output)
    named = parse_components(components) if components else None
    readings = read_bulletin(pick_files)
    index = WaveformIndex(tqdm(find_files(inputs), unit="file", disable=None, leave=False), named)
    missing: list[Reading] = []
    records = tqdm(cut_records(index, readings, length_s, noise, missing.append), unit="record", disable=None)
    try:
        counts = write_records(records, output, collection or output.resolve().name)
    finally:
        for problem in dict.fromkeys(index.problems):
            click.echo(problem, err=True)
    if missing:
        stations = sorted({reading.first.station for reading in missing})
        listed = ", ".join(stations[:10]) + (", ..." if len(stations) > 10 else "")
        click.echo(f"{len(missing)} of {len(readings)} readings have no waveforms, at {listed}", err=True)
    splits = ", ".join(f"{counts[split]} {split}" for split in ("train", "dev", "test"))
    kinds = f"{counts['earthquake']} earthquake and {counts['noise']} noise records"
    click.echo(f"{output}: {kinds}; {splits}", err=True)
    sys.exit(1 if index.problems else 0)
