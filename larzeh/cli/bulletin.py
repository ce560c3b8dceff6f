import sys
from pathlib import Path
from typing import Any

import click

from larzeh.cli._options import PATH, TIME

_SOURCE = "larzeh bulletin"


@click.command()
@click.argument("source", metavar="DIR|CONFIG|CATALOGUE", type=PATH)
@click.option("--output", "-o", type=PATH, metavar="FILE", help="QuakeML.  [default: standard output]")
@click.option("--event", metavar="ID", help="Only this event.")
@click.option("--start", type=TIME, help="Only origins from this time on.")
@click.option("--end", type=TIME, help="Only origins before this time.")
@click.option("--all-origins", is_flag=True, help="Every solution of each event, not only the preferred one.")
def command(source: Path, output: Path | None, event: str | None, all_origins: bool, **times: Any) -> None:
    """Write events of a results folder or of a centre as QuakeML, also while the centre runs."""
    from contextlib import ExitStack, closing
    from typing import get_args

    from larzeh.archive.inputs.selection import Selection
    from larzeh.cataloguing.folder import open_results
    from larzeh.errors import InputError
    from larzeh.files import atomic_path
    from larzeh.network.catalogue.store import Filter
    from larzeh.network.quakeml import write_events
    from larzeh.results import head, require_own
    from larzeh.seismology.records import Status
    from larzeh.service.config import find_catalogue

    span = Selection((), times["start"], times["end"])
    with closing(open_results(find_catalogue(source), readonly=True)) as store, ExitStack() as stack:
        statuses = get_args(Status) if event else Filter.statuses
        entries = store.entries(Filter(span.start_ns, span.end_ns, statuses=statuses, id=event))
        if event and not entries:
            raise InputError(f"{source}: has no event {event}; give an id of its events.csv")
        file: Any = sys.stdout.buffer
        if output:
            require_own(output, _SOURCE, lambda path: _SOURCE.encode() in head(path))
            file = stack.enter_context(stack.enter_context(atomic_path(output)).open("wb"))
        write_events(store, entries, file, all_origins=all_origins, source=_SOURCE)
    click.echo(f"Wrote {len(entries)} event{'s' * (len(entries) != 1)}.", err=True)
