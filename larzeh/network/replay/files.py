"""Writes a replay's results."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from larzeh.errors import InputError, UsageError
from larzeh.files import atomic_path
from larzeh.network.catalogue import Catalogue
from larzeh.network.messages.fields import readable
from larzeh.network.sinks import json_line
from larzeh.tables.writing import write_csv

EVENT_COLUMNS = ("id", "time", "latitude", "longitude", "depth_km", "magnitude", "stations")
CATALOGUE = "catalogue.sqlite"
OUTPUTS = ("events.csv", "alerts.jsonl", "events.xml", "picks.csv", CATALOGUE)


def refuse_to_overwrite(inputs: Iterable[Path], output: Path) -> None:
    targets = {(output / name).resolve() for name in OUTPUTS}
    for path in inputs:
        if path.resolve() in targets:
            raise UsageError(f"{path}: an input that the results would replace; choose another output folder")


@contextmanager
def new_catalogue(output: Path) -> Iterator[Catalogue]:
    """Give an empty catalogue that replaces the folder's last one only once the replay is through."""
    output.mkdir(parents=True, exist_ok=True)
    if (output / CATALOGUE).exists():
        _check_is_exercise(output / CATALOGUE)
    with atomic_path(output / CATALOGUE) as scratch:
        catalogue = Catalogue(scratch)
        try:
            yield catalogue
        finally:
            catalogue.close()
            for suffix in ("-wal", "-shm"):
                Path(f"{scratch}{suffix}").unlink(missing_ok=True)
                Path(f"{output / CATALOGUE}{suffix}").unlink(missing_ok=True)


def _check_is_exercise(path: Path) -> None:
    earlier = Catalogue(path, readonly=True)
    try:
        if not all(alert.exercise for _, alert in earlier.alerts(limit=100)):
            raise UsageError(
                f"{path}: holds real alerts, which a replay would replace; choose another folder"
            )
    finally:
        earlier.close()


def write_results(catalogue: Catalogue, output: Path) -> None:
    from larzeh.archive.outputs.formats import write_picks
    from larzeh.network.quakeml import write_quakeml

    if catalogue.error:
        raise InputError(
            f"{output}: cannot be written ({catalogue.error}); make room, or choose another folder"
        )
    rows = map(readable, reversed(catalogue.events()))
    write_csv(output / "events.csv", EVENT_COLUMNS, ([row[name] for name in EVENT_COLUMNS] for row in rows))
    with atomic_path(output / "alerts.jsonl") as scratch:
        scratch.write_text("".join(json_line(alert) for _, alert in catalogue.alerts()), encoding="utf-8")
    write_quakeml(catalogue, output / "events.xml")
    write_picks([pick for pick in catalogue.picks() if pick.status == "confirmed"], output / "picks.csv")
