from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from larzeh.cli._options import (
    PATH,
    dask_option,
    input_options,
    parse_assignments,
    picker_options,
    report,
    stations_option,
)

if TYPE_CHECKING:
    from larzeh.pickers.choice import PickerChoice

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.argument("inputs", nargs=-1, metavar="INPUT...")
@stations_option(required=True)
@click.option("--output", "-o", required=True, type=PATH, metavar="DIR", help="The folder for the results.")
@click.option(
    "--picks",
    multiple=True,
    type=click.Path(exists=True, path_type=Path),
    metavar="FILE",
    help="Another picker's picks. INPUT is then optional, and gives only the magnitudes.",
)
@click.option(
    "--velocity-model", type=_FILE, metavar="FILE", help="A table of depth_km, vp_km_s and vs_km_s."
)
@click.option("--reference", type=_FILE, metavar="CATALOGUE", help="A table or QuakeML to compare with.")
@click.option("--association", multiple=True, metavar="NAME=VALUE", help="A setting, such as min_score=8.")
@click.option(
    "--attenuation", multiple=True, metavar="NAME=VALUE", help="ML's spreading, absorption or base."
)
@click.option("--workers", type=click.IntRange(1, 1024), metavar="N", help="Cores to use.  [default: 1]")
@click.option("--span", type=float, default=21_600, metavar="SECONDS", help="Associate this much at a time.")
@input_options
@dask_option
@picker_options
def command(inputs: tuple[str, ...], choice: PickerChoice, output: Path, **options: Any) -> None:
    """Make a catalogue of located earthquakes with magnitudes, from waveforms or picks.

    INPUT is a file, a folder, a glob, the root of an SDS tree, or an FDSN service. A run that is stopped
    resumes when the same command is given again.
    """
    from larzeh.archive.jobs.runner import Executor, Run
    from larzeh.cataloguing.run import chosen_attenuation, chosen_thresholds, make_catalogue
    from larzeh.cataloguing.stages import Plan
    from larzeh.seismology.velocity_model import read_layers
    from larzeh.waveforms.stations import read_stations

    plan = Plan(
        read_stations(options["stations"]),
        choice,
        options["selection"],
        options["components"],
        thresholds=chosen_thresholds(parse_assignments(options["association"], "--association")),
        attenuation=chosen_attenuation(parse_assignments(options["attenuation"], "--attenuation")),
        span_s=options["span"],
    )
    if options["velocity_model"]:
        plan = replace(plan, layers=read_layers(options["velocity_model"]))
    run = Run(Executor(options["workers"] or choice.threads, options["dask"], processes=True), progress=True)
    protected = [*options["stations"], *filter(None, [options["velocity_model"]])]
    lines = make_catalogue(run, plan, inputs, output, options["picks"], options["reference"], protected)
    report(run, [*lines, f"the results are in {output}; open {output / 'report.html'}"])
