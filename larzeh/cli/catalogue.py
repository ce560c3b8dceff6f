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
@stations_option()
@click.option(
    "--output",
    "-o",
    required=True,
    type=PATH,
    metavar="DIR|CONFIG",
    help="The results to add to, or a centre's config.",
)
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
@click.option("--reference", type=PATH, metavar="CATALOGUE", help="A table or QuakeML to compare with.")
@click.option("--corrections", type=PATH, metavar="DIR", help="Use the station corrections of these results.")
@click.option("--agency", metavar="NAME", help="Whose catalogue it is, for QuakeML.")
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
    resumes when the same command is given again. New times are added to the output's catalogue, and times
    that it has are solved again. A centre's config gives its catalogue, archives, stations and model.
    """
    from larzeh.archive.jobs.runner import Executor, Run
    from larzeh.cataloguing.run import chosen_attenuation, chosen_thresholds, kept_corrections, make_catalogue
    from larzeh.cataloguing.stages import Plan
    from larzeh.seismology.velocity_model import read_layers
    from larzeh.waveforms.stations import read_stations

    stations, from_centre = options["stations"], dict[str, Any]()
    if output.is_file():
        from larzeh.service.config import CentreConfig, find_archives, is_config, load_config

        if is_config(output):
            config = load_config(CentreConfig, output)
            settings, stations = config.settings(output), stations or config.stations
            from_centre = {"layers": settings.velocity_model, "attenuation": settings.attenuation}
            inputs, output = inputs or tuple(map(str, find_archives(output))), config.state_folder
    if not stations:
        raise click.UsageError("Missing option '--stations'.")
    plan = Plan(
        read_stations(stations),
        choice,
        options["selection"],
        options["components"],
        thresholds=chosen_thresholds(parse_assignments(options["association"], "--association")),
        span_s=options["span"],
        station_files=tuple(map(str, stations)),
        agency=options["agency"],
        **from_centre,
    )
    if given := parse_assignments(options["attenuation"], "--attenuation"):
        plan = replace(plan, attenuation=chosen_attenuation(given))
    if options["velocity_model"]:
        plan = replace(plan, layers=read_layers(options["velocity_model"]))
    if options["corrections"]:
        plan = kept_corrections(plan, options["corrections"], bool(options["velocity_model"]))
    run = Run(Executor(options["workers"] or choice.threads, options["dask"], processes=True), progress=True)
    protected = list(filter(None, [options["velocity_model"]]))
    lines = make_catalogue(run, plan, inputs, output, options["picks"], options["reference"], protected)
    report(run, [*lines, f"the results are in {output}; open {output / 'report.html'}"])
