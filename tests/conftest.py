import gc
import os
import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

# Tests run side by side, and SeisBench writes to its cache folder on import.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("SEISBENCH_CACHE_ROOT", str(Path(tempfile.gettempdir()) / "larzeh-tests-seisbench"))

# As the command does. Most objects are the libraries', and need no search for garbage.
gc.set_threshold(10_000, 10, 1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """The largest lots go first. File by file, the few long tests that wait for servers would all be last."""
    from xdist.scheduler import LoadFileScheduling

    class ServersInOneLot(LoadFileScheduling):
        def _split_scope(self, nodeid):
            file = super()._split_scope(nodeid)
            return file.rpartition("/")[0] if file.startswith(("tests/service/", "tests/web/")) else file

    return ServersInOneLot(config, log) if config.getvalue("dist") == "loadfile" else None


def pytest_collection_finish():
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not shutil.which("nvidia-smi"):
        pytest.skip("needs an NVIDIA GPU")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["LARZEH_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def data():
    """The folder of real waveforms and peer weights."""
    folder = os.environ.get("LARZEH_DATA")
    if not folder:
        pytest.skip("needs real data: set LARZEH_DATA")
    return Path(folder)


@pytest.fixture(scope="session")
def test_split(data):
    """The corpus's test records, decoded once."""
    from larzeh.datasets.catalog import open_dataset
    from larzeh.datasets.records import Dataset

    split = open_dataset(data / "corpus").split("test")
    records = [split.waveform(row) for row in range(len(split))]
    return Dataset(split.name, split.metadata, SimpleNamespace(read=lambda row: records[row].copy()))
