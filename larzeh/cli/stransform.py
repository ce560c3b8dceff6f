"""`larzeh stransform`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from larzeh.cli._options import NUMBER, output_folder_option, selection_options
from larzeh.errors import InputError, UsageError

if TYPE_CHECKING:
    from larzeh.archive.inputs.selection import Selection
    from larzeh.signal.stransform import Window

_SHAPES = {"standard": (), "generalised": ("gamma",), "hyperbolic": ("front", "back", "curvature_s")}


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@output_folder_option
@click.option("--window", type=click.Choice(list(_SHAPES)), default="hyperbolic")
@click.option("--gamma", type=NUMBER, help="The generalised window's width in periods.  [default: 1]")
@click.option("--front", type=NUMBER, help="The hyperbolic one's, towards later samples.  [default: 0.5]")
@click.option("--back", type=NUMBER, help="And towards earlier samples.  [default: 1.5]")
@click.option(
    "--curvature",
    "curvature_s",
    type=NUMBER,
    metavar="SECONDS",
    help="It is lopsided at longer periods than this.  [default: two samples]",
)
@click.option("--min-hz", type=NUMBER, help="The lowest frequency.")
@click.option("--max-hz", type=NUMBER, help="The highest frequency.  [default: Nyquist]")
@click.option(
    "--bands",
    type=click.IntRange(0, 100_000),
    default=128,
    metavar="N",
    help="Frequencies to keep, even in log frequency. 0 keeps all, which the inverse needs.",
)
@click.option("--derivative", is_flag=True, help="Weaken noise of lower frequency than the signal.")
@click.option("--threshold", type=NUMBER, default=12.0, help="Energy over the noise that makes an arrival.")
@click.option("--save", is_flag=True, help="Also write each transform as NumPy's .npz.")
@selection_options
def command(inputs: tuple[str, ...], selection: Selection, output: Path, save: bool, **options: Any) -> None:
    """Draw the S-transform of each channel, and find its first arrival.

    DIR gets a picture for each channel, and arrivals.csv with each one's first arrival and polarity.
    """
    from larzeh.signal_commands.channels import file_names, read_recordings, unbroken
    from larzeh.signal_commands.plots import plot_transform
    from larzeh.signal_commands.transforms import ARRIVAL_COLUMNS, Analysis, arrival_row, save_transform
    from larzeh.tables.writing import write_csv

    keys = "min_hz", "max_hz", "bands", "derivative", "threshold"
    analysis = Analysis(_window(options), options["curvature_s"] is None, *(options[key] for key in keys))
    recordings = read_recordings(inputs, selection)
    names, suffixes = file_names(recordings.channels), ("png", "npz") if save else ("png",)
    files = ["arrivals.csv", *(f"{name}.{suffix}" for name in names for suffix in suffixes)]
    results = recordings.results(output, "larzeh stransform", files, ARRIVAL_COLUMNS)
    rows = []
    with results.writing() as folder:
        for name, stretches in zip(names, recordings.channels, strict=True):
            try:
                record = unbroken(stretches)
                transform, arrival = analysis.of(record)
            except (InputError, UsageError) as error:  # A frequency may suit only some channels' rates.
                recordings.report(f"{stretches[0].name}: {error}")
                continue
            plot_transform(record, transform, arrival, folder / f"{name}.png")
            if save:
                save_transform(record, transform, folder / f"{name}.npz")
            rows.append(arrival_row(record, arrival))
        if not rows:
            raise click.exceptions.Exit(1)
        write_csv(folder / "arrivals.csv", ARRIVAL_COLUMNS, rows)
    if recordings.problems:
        raise click.exceptions.Exit(1)


def _window(options: dict[str, Any]) -> Window:
    from larzeh.signal.stransform import Gaussian, Hyperbolic

    kind = options["window"]
    shape = {key: options[key] for keys in _SHAPES.values() for key in keys if options[key] is not None}
    if stray := sorted(shape.keys() - set(_SHAPES[kind])):
        raise UsageError(f"the {kind} window has no --{stray[0].removesuffix('_s')}; choose another --window")
    return Hyperbolic(**shape) if kind == "hyperbolic" else Gaussian(**shape)
