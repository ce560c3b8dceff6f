import functools
import http.server
import threading

import h5py
import numpy as np
import pytest
import seisbench
from seisbench.data import WaveformDataset, WaveformDataWriter

from larzeh.datasets.catalog import open_dataset
from larzeh.errors import InputError, UsageError


def write(folder, rows, order="ZNE", chunk=""):
    """By SeisBench's writer, which packs traces into buckets. Component c of row k peaks at P with k+c."""
    with WaveformDataWriter(folder / f"metadata{chunk}.csv", folder / f"waveforms{chunk}.hdf5") as writer:
        writer.data_format = {"dimension_order": "CW", "component_order": order, "sampling_rate": 100}
        for k, row in enumerate(rows):
            rate_hz = row.get("trace_sampling_rate_hz", 100)
            pulse = np.exp(-((np.arange(10 * rate_hz + k) / rate_hz - 4) ** 2) / 0.02)
            labels = {"source_id": f"e{k}", "trace_P_arrival_sample": 4 * rate_hz, "split": "train"}
            writer.add_trace(labels | row, np.outer(np.arange(1, 4) + k, pulse))
    return folder


def test_buckets_and_component_orders_by_file_and_by_row(tmp_path):
    dataset = open_dataset(write(tmp_path, [{}, {}, {"trace_component_order": "Z12"}], order="ENZ"))
    assert "$" in (tmp_path / "metadata.csv").read_text()
    assert dataset.waveform(1).shape == (3, 1001)
    assert dataset.waveform(1)[:, 400].tolist() == [4, 3, 2]
    assert dataset.waveform(2)[:, 400].tolist() == [3, 4, 5]


def test_a_set_can_be_open_here_and_in_seisbench_at_once(tmp_path):
    with h5py.File(write(tmp_path, [{}, {}]) / "waveforms.hdf5", "r"):
        ours = open_dataset(tmp_path)
        assert ours.waveform(1)[0, 400] == 2
    assert WaveformDataset(tmp_path, component_order="ZNE").get_waveforms(1)[0, 400] == 2


@pytest.mark.parametrize("rate_hz", [20, 40, 250])
def test_picks_follow_their_samples_to_100_hz(tmp_path, rate_hz):
    dataset = open_dataset(write(tmp_path, [{"trace_sampling_rate_hz": rate_hz}]))
    assert dataset.waveform(0)[0].argmax() == dataset.metadata.p_sample[0] == 400


def test_the_first_branch_of_a_phase_is_its_arrival(tmp_path):
    rows = [{"trace_Sg_arrival_sample": 800, "trace_Sn_arrival_sample": 700}, {}]
    np.testing.assert_array_equal(open_dataset(write(tmp_path, rows)).metadata.s_sample, [700, np.nan])


@pytest.mark.slow
def test_an_event_on_both_sides_of_a_published_split_is_rejoined_unless_asked(tmp_path):
    write(tmp_path, [{"source_id": "a", "split": "dev"}, {"source_id": "a"}, {"split": "test"}])
    assert open_dataset(tmp_path).metadata.split.tolist() == ["dev", "dev", "test"]
    assert open_dataset(tmp_path, split_by="trace").metadata.split.tolist() == ["dev", "train", "test"]


def test_a_listed_chunk_that_is_missing_is_named(tmp_path):
    write(tmp_path, [{}], chunk="a")
    (tmp_path / "chunks").write_text("a\r\nb\r\n")
    with pytest.raises(InputError, match=r"metadatab\.csv: missing"):
        open_dataset(tmp_path)
    assert len(open_dataset(write(tmp_path, [{}, {}], chunk="b"))) == 3


@pytest.fixture
def repository(tmp_path, monkeypatch):
    """A local stand-in for SeisBench's repository, and an empty cache."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "remote")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(seisbench, "remote_data_root", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(seisbench, "cache_data_root", tmp_path / "cache")
        yield tmp_path / "remote"
        server.shutdown()


def test_a_named_data_set_is_fetched_once_and_then_read_from_the_cache(repository):
    write(repository / "stead", [{}, {}])
    assert open_dataset("seisbench:STEAD").waveform(1)[0, 400] == 2
    (repository / "stead" / "metadata.csv").unlink()
    assert len(open_dataset("seisbench:stead")) == 2


def test_an_unknown_name_and_a_failed_download_say_what_to_do(repository):
    with pytest.raises(UsageError, match=r"it has .*ETHZ"):
        open_dataset("seisbench:nonesuch")
    with pytest.raises(InputError, match="download failed"):
        open_dataset("seisbench:STEAD")
