"""Writes a replay's results."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from larzeh.archive.outputs.formats import write_picks
from larzeh.errors import InputError
from larzeh.files import scratch_folder
from larzeh.network.catalogue import Catalogue
from larzeh.network.catalogue.schema import CATALOGUE
from larzeh.network.catalogue.upkeep import back_up
from larzeh.network.messages.fields import readable
from larzeh.network.quakeml import write_quakeml
from larzeh.network.sinks import json_line
from larzeh.results import ResultsFolder, head, protect_inputs
from larzeh.tables.writing import write_csv

EVENT_COLUMNS = ("id", "time", "latitude", "longitude", "depth_km", "magnitude", "stations")
OUTPUTS = ("events.csv", "alerts.jsonl", "events.xml", "picks.csv", CATALOGUE)


def results_folder(output: Path, inputs: Sequence[str | Path]) -> ResultsFolder:
    """The folder for a replay's files, if those would replace no input and nobody else's work."""
    protect_inputs(inputs, (output / name for name in OUTPUTS))
    return ResultsFolder(output, "larzeh replay", OUTPUTS, _is_older_run)


def _is_older_run(folder: Path) -> bool:
    """Its table lists just the events of its catalogue. A centre writes no table, and keeps a position."""
    table = head(folder / "events.csv", 2**24).splitlines()
    if table[:1] != [",".join(EVENT_COLUMNS).encode()] or not (folder / CATALOGUE).exists():
        return False
    if (folder / "position.json").exists() or head(folder / f"{CATALOGUE}-wal"):
        return False
    with closing(Catalogue(folder / CATALOGUE, readonly=True)) as earlier:
        ids = {event.id.encode() for event in earlier.events()}
        is_exercise = all(alert.exercise for _, alert in earlier.alerts())
    return is_exercise and ids == {line.partition(b",")[0] for line in table[1:]}


@contextmanager
def new_catalogue(output: Path) -> Iterator[Catalogue]:
    """An empty catalogue, in a file that the web views can read while the replay runs."""
    with scratch_folder(output) as scratch, closing(Catalogue(scratch / CATALOGUE)) as catalogue:
        yield catalogue


def write_results(catalogue: Catalogue, results: ResultsFolder) -> None:
    if catalogue.error:
        raise InputError(
            f"{results.folder}: cannot be written ({catalogue.error}); make room, or choose another folder"
        )
    with results.writing() as folder:
        rows = map(readable, reversed(catalogue.events()))
        write_csv(folder / "events.csv", EVENT_COLUMNS, ([row[key] for key in EVENT_COLUMNS] for row in rows))
        alerts = "".join(json_line(alert) for _, alert in catalogue.alerts())
        (folder / "alerts.jsonl").write_text(alerts, encoding="utf-8")
        write_quakeml(catalogue, folder / "events.xml")
        write_picks([pick for pick in catalogue.picks() if pick.status == "confirmed"], folder / "picks.csv")
        back_up(Path(catalogue.path), folder / CATALOGUE)
