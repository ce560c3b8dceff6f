import time
from pathlib import Path

import click

from larzeh.errors import UsageError
from larzeh.times import NS


@click.command()
@click.argument("source", metavar="DIR|CONFIG|CATALOGUE", type=click.Path(path_type=Path))
@click.option("--keep-days", required=True, type=float, help="Delete nothing newer than this.")
def command(source: Path, keep_days: float) -> None:
    """Delete the old picks and amplitudes that belong to no earthquake, also while the centre runs.

    Events with their picks, alerts, deliveries and operators' actions always stay.
    """
    from larzeh.network.catalogue.upkeep import prune
    from larzeh.service.config import find_catalogue

    if not 0 < keep_days <= 36500:
        raise UsageError(f"--keep-days {keep_days:g}: give a number above 0 and at most 36500")
    deleted = prune(find_catalogue(source), time.time_ns() - round(keep_days * 86400 * NS))
    click.echo(
        f"Deleted {deleted['picks']} picks, {deleted['motions']} motions, {deleted['shaking']} s of shaking."
    )
