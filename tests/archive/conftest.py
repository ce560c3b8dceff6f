import csv
import io
from types import SimpleNamespace

import numpy as np
import obspy
import pytest
from click.testing import CliRunner

from larzeh.cli import cli


@pytest.fixture(scope="session")
def quakes():
    """Makes continuous counts out of ObsPy's example, a real local earthquake, repeated every 30 s."""
    example = obspy.read()

    def make(station="RJOB", start="2020-06-01T12:00:00", repeats=2):
        stream = example.copy()
        for trace in stream:
            trace.data = np.tile(trace.data.round().astype(np.int32), repeats)
            trace.stats.station, trace.stats.starttime = station, obspy.UTCDateTime(start)
        return stream

    return make


@pytest.fixture
def pick(tmp_path, monkeypatch):
    """Runs `larzeh pick` in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        result = CliRunner().invoke(cli, ["pick", *map(str, arguments)], catch_exceptions=False)
        rows = list(csv.DictReader(io.StringIO(result.stdout)))
        return SimpleNamespace(status=result.exit_code, text=result.stdout, rows=rows, account=result.stderr)

    return run


@pytest.fixture
def record(quakes, tmp_path):
    quakes().write(str(tmp_path / "record.mseed"), "MSEED")
    return "record.mseed"


@pytest.fixture(scope="session")
def sds(quakes, tmp_path_factory):
    """Four stations around a New Year's midnight, which falls between a P and its S, and the uncut stream."""
    root, whole = tmp_path_factory.mktemp("sds"), obspy.Stream()
    midnight = obspy.UTCDateTime(2021, 1, 1)
    for station in "ABCD":
        whole += quakes(station, midnight - 185.2, repeats=12)
    for trace in whole:
        # As in a real archive, a day's last record runs past midnight.
        for part in (trace.slice(endtime=midnight + 2.99), trace.slice(starttime=midnight + 3)):
            day = part.stats.starttime
            folder = root / f"{day.year}/BW/{part.stats.station}/{part.stats.channel}.D"
            folder.mkdir(parents=True)
            part.write(str(folder / f"{part.id}.D.{day.year}.{day.julday:03}"), "MSEED", reclen=512)
    return SimpleNamespace(root=root, stream=whole)
