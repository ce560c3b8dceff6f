"""No command replaces what it did not write, and a run that fails leaves the last whole results."""

import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import obspy
import pytest
from click.testing import CliRunner

from larzeh.cataloguing import run as catalogue_run
from larzeh.cli import cli
from larzeh.errors import UsageError
from larzeh.files import atomic_path
from larzeh.network.catalogue import Catalogue
from larzeh.network.simulator import Earthquake, scatter_stations, write_scenario
from larzeh.results import ResultsFolder

OWN_WORK = "an analyst's own work\n"
STATIONS = scatter_stations(5, 35.72, 52.0, 40)
CATALOGUE = "catalogue in/waveforms --stations in/stations.xml -o out"
REPLAY = "replay in/waveforms --stations in/stations.xml --records -o out"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_scenario(folder, STATIONS, [Earthquake(1_767_225_700 * 10**9, 35.72, 52.02, 8, 3.0)])
    obspy.read()[:1].write(folder / "record.mseed", "MSEED")
    Catalogue(folder / "catalogue.sqlite").close()
    return folder


@pytest.fixture(autouse=True)
def _in_a_folder_with_inputs(inputs, tmp_path, monkeypatch):
    shutil.copytree(inputs, tmp_path / "in")
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path)


def run(words):
    return CliRunner().invoke(cli, words.split(), catch_exceptions=False)


def contents(folder="out"):
    return {path.name: path.is_file() and path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (CATALOGUE, "picks.csv"),
        (CATALOGUE, "comparison.csv"),
        (REPLAY, "events.csv"),
        (REPLAY, "alerts.jsonl"),
        ("demo -o out", "record.mseed"),
        ("pick in/record.mseed -o out/picks.csv", "picks.csv"),
        ("pick in/record.mseed -o out/picks.csv", "picks.csv.json"),
        ("detect in/record.mseed -o out/found.csv", "found.csv"),
        ("stransform in/record.mseed -o out", "arrivals.csv"),
        ("deconvolve in/record.mseed -o out", "sections.png"),
        ("fill-gaps in/record.mseed -o out/day.mseed", "day.mseed"),
        ("backup in/catalogue.sqlite -o out/notes.txt", "notes.txt"),
        ("calibrate stream --data simulated -o out/mine.onnx", "mine.onnx"),
        pytest.param("export stream -o out/mine.onnx", "mine.onnx", marks=pytest.mark.slow),
        pytest.param("benchmark simulated:20 -m stream -o out", "summary.md", marks=pytest.mark.slow),
    ],
)
def test_a_persons_file_is_never_replaced(words, name):
    Path("out", name).write_text(OWN_WORK)
    result = run(words)
    assert result.exit_code == 2 and f"{name}: " in result.stderr and "not replaced" in result.stderr
    assert contents() == {name: OWN_WORK.encode()}


def test_the_simulator_leaves_a_real_station_file():
    Path("out/stations.xml").write_text(OWN_WORK)
    with pytest.raises(UsageError, match="not written by the simulator"):
        write_scenario("out", STATIONS)
    assert contents() == {"stations.xml": OWN_WORK.encode()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "name"),
    [
        (CATALOGUE, "events.csv"),
        ("pick in/record.mseed -o out/picks.csv", "picks.csv"),
        ("detect in/record.mseed -o out/found.csv", "found.csv"),
    ],
)
def test_a_command_replaces_its_own_result_until_somebody_edits_it(words, name):
    assert run(words).exit_code == run(words).exit_code == 0
    with Path("out", name).open("a") as file:
        file.write(OWN_WORK)
    before = contents()
    result = run(words)
    assert result.exit_code == 2 and "changed" in result.stderr and contents() == before


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), [(CATALOGUE, REPLAY), (REPLAY, CATALOGUE)])
def test_one_command_leaves_anothers_results(first, second):
    assert run(first).exit_code == 0
    before = contents()
    result = run(second)
    assert result.exit_code == 2 and f"a result of larzeh {first.split()[0]}" in result.stderr
    assert run("pick in/record.mseed -o out/picks.csv").exit_code == 2
    assert contents() == before


@pytest.mark.parametrize("was_replayed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_running_centres_catalogue_is_left_even_if_it_is_empty(was_replayed):
    assert not was_replayed or run(REPLAY).exit_code == 0
    with closing(Catalogue("out/catalogue.sqlite")):
        inode = Path("out/catalogue.sqlite").stat().st_ino
        assert run(REPLAY).exit_code == 2
        assert run("backup in/catalogue.sqlite -o out/catalogue.sqlite").exit_code == 2
        assert Path("out/catalogue.sqlite").stat().st_ino == inode


def test_a_backup_replaces_an_earlier_backup():
    assert [run("backup in/catalogue.sqlite -o out/copy.sqlite").exit_code for _ in range(2)] == [0, 0]


@pytest.mark.slow
def test_a_run_that_fails_while_writing_leaves_the_last_results(monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    assert run(f"{CATALOGUE} --reference in/catalog.csv").exit_code == 0
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr(catalogue_run, "write_report", full_disk)
        assert run(f"{CATALOGUE} --attenuation base=4").exit_code == 1
    exports = before.keys() - {"catalogue.sqlite"}
    assert {name: contents()[name] for name in exports} == {name: before[name] for name in exports}
    with closing(Catalogue("out/catalogue.sqlite", readonly=True)) as catalogue:
        first, second = catalogue.store.history(catalogue.events()[0].id)
    assert second.magnitude == pytest.approx(first.magnitude + 1)
    assert run(CATALOGUE).exit_code == 0
    assert contents().keys() == before.keys() - {"comparison.csv"}


def test_a_file_that_appears_during_a_run_is_left():
    results = ResultsFolder(Path("out"), "a test", ["a.csv"], lambda _: False)
    with pytest.raises(UsageError), results.writing() as scratch:
        (scratch / "a.csv").write_text("results")
        Path("out/a.csv").write_text(OWN_WORK)
    assert contents() == {"a.csv": OWN_WORK.encode()}


@pytest.mark.slow
def test_what_a_killed_run_left_is_deleted_and_a_live_runs_scratch_is_not():
    program = (
        "import os, pathlib; from larzeh.files import atomic_path, scratch_folder\n"
        "with atomic_path('out/a.csv') as file, scratch_folder(pathlib.Path('out')):\n"
        "    file.touch(); os._exit(0)"
    )
    with atomic_path("out/live.csv") as live:
        live.touch()
        for _ in range(3):
            subprocess.run([sys.executable, "-c", program], check=True)
        assert live.exists() and len(contents()) == 3


def test_a_resumed_catalogue_takes_a_gain_that_was_corrected_in_an_earlier_epoch(monkeypatch):
    def write_stations(gain):
        lines = ["station,latitude,longitude,gain,unit,start,end"]
        for each in STATIONS:
            place = f"{each.code},{each.latitude},{each.longitude}"
            lines += [f"{place},{gain},m/s2,2020-01-01,2026-06-01", f"{place},400000,m/s2,2026-06-01,"]
        Path("stations.csv").write_text("\n".join(lines))

    def interrupt(*_):
        raise KeyboardInterrupt

    words = "catalogue in/waveforms --stations stations.csv -o out"
    write_stations(20_000)
    with monkeypatch.context() as patch:
        patch.setattr(catalogue_run, "write_report", interrupt)
        assert run(words).exit_code == 1
    write_stations(200_000)
    assert run(words).exit_code == 0
    magnitude = Path("out/events.csv").read_text().splitlines()[1].split(",")[5]
    assert float(magnitude) == pytest.approx(3.0, abs=0.15)
