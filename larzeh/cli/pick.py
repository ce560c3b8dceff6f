from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from larzeh.cli._options import PATH, dask_option, input_options, picker_options, report, stations_option

if TYPE_CHECKING:
    from larzeh.pickers.choice import PickerChoice

_FORMATS = click.Choice(["csv", "parquet", "quakeml", "nonlinloc", "pyocto", "gamma"], case_sensitive=False)


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option(
    "--output", "-o", type=PATH, metavar="FILE", help="Where the picks go.  [default: standard output]"
)
@click.option("--format", "form", type=_FORMATS, help="[default: by the output's suffix, or else csv]")
@click.option("--details", is_flag=True, help="Add each pick's SNR, uncertainty and polarity.")
@stations_option(required=False, help="Station metadata: orients the channels, and adds amplitudes.")
@click.option("--curves", type=PATH, metavar="DIR", help="Save the probability curves as miniSEED.")
@click.option(
    "--plot",
    type=PATH,
    is_flag=False,
    flag_value="plots",
    metavar="[DIR|IMAGE]",
    help="Draw each sensor and day into a folder (plots/), or the busiest as one image.",
)
@input_options
@click.option(
    "--fill-gaps", type=float, metavar="SECONDS", help="Rebuild gaps up to this long before picking."
)
@click.option(
    "--chunk", type=float, metavar="SECONDS", help="Feed this much at a time, as a live link would."
)
@dask_option
@picker_options
def command(inputs: tuple[str, ...], choice: PickerChoice, **options: Any) -> None:
    """Pick P and S arrivals in waveform files or a whole archive.

    INPUT is a file, a folder, a glob, the root of an SDS tree, or an FDSN service (its address, or
    fdsn:NAME). A run with --output that is stopped resumes when the same command is given again.
    """
    from larzeh.archive.jobs.journal import PICKS
    from larzeh.archive.jobs.runner import Executor, Run
    from larzeh.archive.outputs.columns import AMPLITUDE, DETAILS
    from larzeh.archive.outputs.files import Outputs, stamp
    from larzeh.archive.outputs.formats import format_of
    from larzeh.archive.pick import PickRun, PickTask
    from larzeh.waveforms.stations import read_stations, station_files

    path = None if options["output"] == Path("-") else options["output"]
    stations = read_stations(options["stations"]) if options["stations"] else None
    metadata = station_files(options["stations"]) if stations else []
    columns = (*(DETAILS if options["details"] else ()), *([AMPLITUDE] if stations else ()))
    outputs = Outputs(path, options["form"] or format_of(path), columns, stations)
    curves, plot = (options[name] and options[name].absolute() for name in ("curves", "plot"))
    outputs.check(filter(None, [*inputs, *metadata, choice.model, choice.config]), [curves, plot])
    task = PickTask(
        choice,
        options["selection"],
        options["components"],
        stations,
        chunk_s=options["chunk"],
        fill_gaps_s=options["fill_gaps"],
        amplitudes=stations is not None,
        details=options["details"] or outputs.form not in ("csv", "parquet"),
        curves=curves,
        plot=plot,
    )
    run = Run(Executor(choice.threads, options["dask"], processes=True), progress=True)
    picking = PickRun(run, inputs, task, [*outputs.files(), *filter(None, [curves, plot])])
    with outputs.journal(run, PICKS) as journal:
        picking.execute(journal, stamp(metadata))
        if outputs.should_write(run):
            outputs.write(journal.records(), picking.provenance, run.summary)
    digest = f" (SHA-256 {picking.task.sha256})" if picking.task.sha256 else ""
    report(run, [f"model {picking.provenance['model']}{digest}", *run.summary.lines()])
