"""A results folder: its files, and the catalogue that they are exports of."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path

from larzeh.errors import InputError
from larzeh.files import publish, scratch_folder
from larzeh.network.catalogue.schema import CATALOGUE
from larzeh.network.catalogue.store import Store
from larzeh.results import ResultsFolder, head

FORMAT_VERSION = 2
HOURS = ".larzeh-hours.json"
"""Where each hour lies in the exports."""
FILES = (
    "events.csv", "picks.csv", "events.xml", "phases.pha", "stations.dat", "corrections.csv",
    "magnitude_terms.csv", "comparison.csv", "report.html", "run.json", HOURS,
)  # fmt: skip


def results_folder(folder: Path) -> ResultsFolder:
    return ResultsFolder(folder, "larzeh catalogue", FILES, _is_older_run)


def _is_older_run(folder: Path) -> bool:
    """Its `run.json` lists the settings, and says whether the run wrote a comparison."""
    settings = head(folder / "run.json", 2**20)
    has_foreign_comparison = (folder / "comparison.csv").exists() and b"against the reference" not in settings
    return _has_exports(folder) and not has_foreign_comparison


def _has_exports(folder: Path) -> bool:
    has_own_events = b",major_error_km," in head(folder / "events.csv")
    return has_own_events and b'"association"' in head(folder / "run.json", 2**20)


def find_store(path: Path) -> Path:
    """The catalogue that a path stands for. A folder that has only exports is given one, made of those."""
    if not path.is_dir():
        return path
    if not (path / CATALOGUE).exists() and _has_exports(path):
        from larzeh.cataloguing.migration import import_exports

        with scratch_folder(path) as scratch:
            with closing(Store.open(scratch / CATALOGUE)) as store:
                import_exports(path, store)
            publish(scratch / CATALOGUE, path / CATALOGUE)
    return path / CATALOGUE


def open_results(path: Path, readonly: bool = False) -> Store:
    """Open a results folder, a centre's state folder, or a catalogue's file."""
    if not (file := find_store(path)).is_file():
        raise InputError(f"{path}: holds no catalogue; name the output of `larzeh catalogue`, or a centre's")
    return Store.open(file, readonly)
