"""`larzeh detect`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from larzeh.cli._options import FILE, dask_option, device_option, input_options, report, stations_option


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option(
    "--model",
    "-m",
    default="lcnn-sa",
    metavar="NAME|FILE",
    help="lcnn, lcnn-sa, lcnn-cbam, lcnn-se, lcnn-ag, a model file or seisbench:CLASS:NAME_OR_PATH.",
)
@click.option(
    "--output",
    "-o",
    type=FILE,
    metavar="FILE",
    help="Where the CSV goes.  [default: standard output]",
)
@click.option("--threshold", type=float, help="The least probability of a hit.  [default: the model's]")
@click.option("--overlap", default=0.3, help="The share of a window that the next one covers too.")
@stations_option(required=False, help="Station metadata, which tells how numbered channels point.")
@input_options
@dask_option
@click.option("--threads", type=click.IntRange(1, 1024), default=1, metavar="N", help="Cores to use.")
@device_option()
def command(inputs: tuple[str, ...], model: str, output: Path | None, **options: Any) -> None:
    """Find the spans of continuous data that hold an earthquake.

    INPUT is whatever `larzeh pick` takes. Hits in windows that touch are merged into one detection. A run
    with --output that is stopped resumes when the same command is given again.
    """
    from larzeh.archive.detect import DETECTIONS, DetectorChoice, DetectTask, run_detection
    from larzeh.archive.jobs.runner import Executor, Run
    from larzeh.archive.outputs.columns import DETECTION
    from larzeh.archive.outputs.files import Outputs, stamp
    from larzeh.archive.outputs.formats import write_table
    from larzeh.waveforms.stations import read_stations, station_files

    outputs = Outputs(None if output == Path("-") else output, "csv", command="larzeh detect")
    stations = read_stations(options["stations"]) if options["stations"] else None
    metadata = station_files(options["stations"]) if stations else []
    outputs.check([*inputs, *metadata, model], [])
    parameters = {name: options[name] for name in ("threshold", "overlap")}
    choice = DetectorChoice(model, options["threads"], options["device"], parameters)
    task = DetectTask(choice, options["selection"], options["components"], stations)
    run, count = Run(Executor(choice.threads, options["dask"], processes=True), progress=True), 0
    with outputs.journal(run, DETECTIONS) as journal:
        detections = run_detection(run, inputs, task, journal, outputs.files(), stamp(metadata))
        if outputs.should_write(run):
            with outputs.writing(task.pinned().provenance()) as file:
                count = write_table(file, DETECTION, detections)
    hours = sum(sensor.picked_s for sensor in run.summary.sensors.values()) / 3600
    # The account's own first and last lines count picks.
    notes = [line for line in run.summary.lines()[1:] if not line.startswith("no picks")]
    report(run, [f"scanned {hours:.3g} h of data: {count} detections", *notes])
