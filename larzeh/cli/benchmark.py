"""`larzeh benchmark`."""

from pathlib import Path
from typing import Any

import click

from larzeh.cli._options import device_option, output_folder_option


@click.command()
@click.argument("dataset")
@click.option(
    "--model",
    "-m",
    "models",
    multiple=True,
    required=True,
    metavar="NAME|FILE",
    help="A name, a model file, a checkpoint or seisbench:CLASS:NAME_OR_PATH. Repeat it for each model.",
)
@output_folder_option
@click.option(
    "--noise",
    multiple=True,
    metavar="INPUT",
    help="Continuous noise to count false picks on.  [default: the data set's noise records]",
)
@click.option(
    "--split",
    type=click.Choice(["test", "dev", "train", "all"]),
    default="test",
    help="The records to score.",
)
@click.option(
    "--split-by",
    type=click.Choice(["event", "trace"]),
    default="event",
    help="How a data set with no splits of its own is split.",
)
@click.option("--limit", type=click.IntRange(1), metavar="N", help="Use at most N records of each split.")
@device_option()
@click.option("--fresh", is_flag=True, help="Measure again the models whose results are already in DIR.")
def command(dataset: str, models: tuple[str, ...], output: Path, **options: Any) -> None:
    """Compare models on a labelled data set.

    DATASET is a folder in SeisBench's or STEAD's format, or `simulated`. Each network gets the thresholds
    that are best for it on the dev split. DIR gets report.html, results.json, tables, figures and summary.md.
    """
    from larzeh.evaluation.summary import markdown_summary
    from larzeh.training.api import benchmark

    click.echo(markdown_summary(benchmark(dataset, models, output, **options)), nl=False)
    click.echo(f"The report is {output / 'report.html'}", err=True)
