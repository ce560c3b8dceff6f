"""`larzeh deconvolve`."""

from __future__ import annotations

import statistics
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from larzeh.cli._options import FILE, NUMBER, output_folder_option, selection_options
from larzeh.errors import InputError, UsageError

if TYPE_CHECKING:
    from larzeh.archive.inputs.selection import Selection
    from larzeh.signal_commands.sections import Sharpened

_OUTPUTS = ("onsets.csv", "deconvolved.mseed", "sections.png", "l-curves.png")


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@output_folder_option
@click.option(
    "--blur",
    "blurs",
    type=NUMBER,
    multiple=True,
    metavar="SECONDS",
    help="A candidate for the blur's standard deviation. May be repeated.  [default: from the spectrum]",
)
@click.option("--weight", type=NUMBER, help="Lambda, for a peak of 1.  [default: from the L-curve]")
@click.option("--band", type=NUMBER, nargs=2, metavar="LOW HIGH", help="Filter to this band first, in Hz.")
@click.option("--min-height", type=NUMBER, default=0.2, help="The smallest onset, as a share of the peak.")
@click.option(
    "--event",
    type=FILE,
    metavar="FILE",
    help="QuakeML, or a table with time, latitude, longitude, depth_km.",
)
@click.option("--stations", type=FILE, metavar="FILE", help="StationXML, or a table of stations.")
@click.option(
    "--phase",
    "phases",
    multiple=True,
    default=["SKS", "SKKS"],
    metavar="NAME",
    help="With --event, a TauP phase or SPdKS. May be repeated; the first is the reference.",
)
@click.option(
    "--search", type=NUMBER, default=15.0, metavar="SECONDS", help="How far from TauP's time to look."
)
@click.option("--earth-model", type=click.Choice(["iasp91", "ak135", "prem"]), default="iasp91")
@selection_options
@click.pass_context
def command(
    context: click.Context, inputs: tuple[str, ...], selection: Selection, output: Path, **options: Any
) -> None:
    """Sharpen onsets by blind deconvolution, and time them from a reference phase.

    DIR gets onsets.csv, deconvolved.mseed, sections.png and l-curves.png. With --event and --stations,
    phases are named and compared with TauP; without, the reference is each record's first large onset.
    """
    from tqdm import tqdm

    from larzeh.signal_commands.channels import read_recordings
    from larzeh.signal_commands.plots import plot_l_curves, plot_sections
    from larzeh.signal_commands.predictions import Predictor
    from larzeh.signal_commands.sections import ONSET_COLUMNS, Recipe, sharpen
    from larzeh.tables.writing import write_csv
    from larzeh.waveforms.formats.miniseed import write_miniseed

    recipe = Recipe(*(options[key] for key in ("blurs", "weight", "band", "min_height", "search")))
    tables = [options[key] for key in ("event", "stations") if options[key]]
    names_phases = context.get_parameter_source("phases") != click.core.ParameterSource.DEFAULT
    if len(tables) < 2 and (tables or names_phases):
        raise UsageError("phases are timed from an event and stations; give both --event and --stations")
    predict = Predictor(tables[0], tables[1], options["phases"], options["earth_model"]) if tables else None
    recordings = read_recordings(inputs, selection)
    recordings.files += tables
    results = recordings.results(output, "larzeh deconvolve", _OUTPUTS, ONSET_COLUMNS)
    records = []
    for stretches in tqdm(recordings.channels, leave=False, disable=None):
        try:
            records.append(sharpen(stretches, recipe, predict(stretches[0]) if predict else None))
        except InputError as error:
            recordings.report(f"{stretches[0].name}: {error}")
    if records:
        with results.writing() as folder:
            onsets, waveforms, sections, l_curves = (folder / name for name in _OUTPUTS)
            write_csv(onsets, ONSET_COLUMNS, (row for each in records for row in each.rows()))
            write_miniseed([each.packet() for each in records], waveforms)
            plot_sections(records, sections)
            plot_l_curves(records, l_curves)
        _summarise(records, list(dict.fromkeys(options["phases"])) if predict else [])
    if recordings.problems:
        raise click.exceptions.Exit(1)


def _summarise(records: list[Sharpened], phases: list[str]) -> None:
    blur_s = statistics.median_low(each.result.chosen.blur_s for each in records)
    click.echo(f"records deconvolved: {len(records)}; median blur: {blur_s:g} s")
    for phase in phases[1:]:
        residuals_s = [
            each.phases[phase].time_s - each.reference.time_s - each.predicted_s()[phase]
            for each in records
            if phase in each.phases
        ]
        median = (
            f"; median of measured less TauP: {statistics.median(residuals_s):+.2f} s" if residuals_s else ""
        )
        click.echo(f"{phase} - {phases[0]} delays: {len(residuals_s)}{median}")
