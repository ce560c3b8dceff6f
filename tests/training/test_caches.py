import pickle

import numpy as np
import pandas as pd
import pytest

from larzeh.datasets import order
from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.hdf5 import Hdf5Source
from larzeh.datasets.holding import held
from larzeh.datasets.labels import S
from larzeh.datasets.order import DrawOrder, balanced
from larzeh.datasets.simulated import simulated_dataset
from larzeh.training.labelling import Labeller
from larzeh.training.provenance import dataset_sha256
from larzeh.training.windows.picker_pieces import Labelled
from tests.support.labelled_sets import write_set

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LARZEH_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def stored(folder, **change):
    write_set(folder, 3, **change)
    return open_dataset(folder)


def test_a_held_set_is_decoded_once_for_all_processes_and_again_when_its_file_changes(tmp_path, cache):
    dataset = stored(tmp_path / "set")
    first, on_demand = held(dataset, 1e6), held(dataset, 0)
    assert len(pickle.dumps(first)) < first.waveform(0).nbytes
    for again in (pickle.loads(pickle.dumps(first)), held(open_dataset(tmp_path / "set"), 1e6)):
        assert np.array_equal(again.waveforms([2, 1, 2]), on_demand.waveforms([2, 1, 2]))
    assert len([*cache.glob("waveforms/*")]) == 1
    assert np.array_equal(held(dataset.select([1]), 1e6).waveform(0), first.waveform(1))
    expected = -first.waveform(1)
    del dataset, on_demand
    assert np.array_equal(held(stored(tmp_path / "set", gain=-1), 1e6).waveform(1), expected)


def test_the_cache_drops_the_sets_that_were_used_longest_ago(tmp_path, cache):
    for number in range(4):
        held(stored(tmp_path / str(number)), 300_000)
    assert len([*cache.glob("waveforms/*")]) == 2


def test_a_cache_that_cannot_be_written_changes_no_result(tmp_path, cache, caplog):
    dataset = stored(tmp_path / "set")
    cache.write_text("a file")
    results = dataset_sha256(dataset), held(dataset, 1e6).waveform(0).tolist()
    assert "set LARZEH_CACHE" in caplog.text
    cache.unlink()
    assert results == (dataset_sha256(dataset), held(dataset, 1e6).waveform(0).tolist())


def test_a_second_run_hashes_no_waveform(tmp_path, monkeypatch):
    first = dataset_sha256(stored(tmp_path / "set"))
    monkeypatch.setattr(Hdf5Source, "read", None)
    assert dataset_sha256(open_dataset(tmp_path / "set")) == first


def test_a_large_table_is_parsed_once_and_is_then_the_same_data(tmp_path, monkeypatch):
    parsed = stored(tmp_path / "set")
    monkeypatch.setattr("larzeh.datasets.folder.CACHED_CSV_BYTES", 0)
    open_dataset(tmp_path / "set")
    monkeypatch.setattr("larzeh.datasets.folder.read_metadata", None)
    cached = open_dataset(tmp_path / "set")
    pd.testing.assert_frame_equal(cached.metadata, parsed.metadata)
    assert dataset_sha256(cached) == dataset_sha256(parsed)


def test_a_record_is_labelled_once_for_all_runs_and_anew_by_other_models(monkeypatch):
    dataset = held(simulated_dataset(1), 0)
    p, s = dataset.metadata.loc[0, ["p_sample", "s_sample"]]
    records = {0: Labelled(dataset.waveform(0), p, np.nan)}
    found = Labeller(["stream"]).of_rows(records)[0]
    assert found["sample"][found["curve"] == S] == pytest.approx([s], abs=20)
    monkeypatch.setattr("larzeh.training.labelling.pick_array", lambda *_, **__: [])
    assert np.array_equal(Labeller(["stream"]).of_rows(records)[0], found)
    assert not len(Labeller(["stream", "multitask"]).of_rows(records)[0])


def test_a_pass_draws_each_record_as_often_as_its_weight_says():
    even = DrawOrder(np.ones(50), 0).take(0, 100, RNG).reshape(2, 50)
    assert (np.sort(even) == np.arange(50)).all() and (even[0] != even[1]).any()
    weights = balanced(pd.Series([*"aaaaaaaaab", "c"]), np.arange(11) < 10, 1)
    counts = np.bincount(DrawOrder(weights, 0).take(0, 1800, RNG), minlength=11)
    assert counts == pytest.approx([100] * 9 + [900, 0], rel=0.2)


def test_a_large_set_is_read_in_runs_of_neighbours_that_a_batch_does_not_keep_together():
    draws = DrawOrder(np.ones(order.SCATTERED_RECORDS + 1), 0)
    rows = draws.take(1000, 256, RNG)
    assert np.count_nonzero(np.diff(np.sort(rows)) > 1) <= 256 / order.RUN_RECORDS + 1
    assert np.count_nonzero(np.diff(rows) == 1) < 10 and np.ptp(rows) > 80_000
    assert len(set(draws.take(0, order.SCATTERED_RECORDS + 1, RNG))) == order.SCATTERED_RECORDS + 1


def test_a_file_is_read_with_room_for_all_of_steads_names(tmp_path):
    """With less, HDF5 reads their 40 MB again for each trace."""
    dataset = stored(tmp_path / "set")
    dataset.waveform(0)
    (file,) = dataset._source._files.values()
    assert file.id.get_mdc_size()[0] > 1_265_657 * 32 * 2
