"""`larzeh crossvalidate`."""

from pathlib import Path

import click

from larzeh.cli._options import config_dir_option, output_folder_option


@click.command()
@click.argument("overrides", nargs=-1)
@output_folder_option
@click.option("--folds", type=click.IntRange(2, 100), default=5, help="How many folds.")
@click.option(
    "--by",
    type=click.Choice(["event", "station", "collection"], case_sensitive=False),
    default="event",
    help="What is never divided between folds.",
)
@click.option(
    "--fold", "only", type=int, multiple=True, metavar="N", help="Run only this fold. May be repeated."
)
@click.option(
    "--beside",
    multiple=True,
    metavar="NAME|FILE",
    help="A peer or a classical picker to score on the same folds, as it is. May be repeated.",
)
@config_dir_option
def command(
    overrides: tuple[str, ...],
    output: Path,
    folds: int,
    by: str,
    only: tuple[int, ...],
    beside: tuple[str, ...],
    config_dir: Path | None,
) -> None:
    """Train a model once for each fold, and score it on the records held out.

    OVERRIDES are those of `larzeh train`. The same command goes on from where a run was stopped.
    """
    from larzeh.training.config import compose
    from larzeh.training.crossvalidation.folds import run_folds

    click.echo(run_folds(compose(overrides, config_dir), output, folds, by, only, beside), nl=False)
