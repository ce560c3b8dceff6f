import multiprocessing
import pickle

import h5py
import numpy as np
import pytest

from larzeh.datasets.catalog import open_dataset
from larzeh.errors import InputError, UsageError


@pytest.mark.parametrize("groups", [("data", "data"), ("earthquake/local", "non_earthquake/noise")])
def test_both_layouts_give_z_n_e(tmp_path, write_stead, groups):
    dataset = open_dataset(write_stead(tmp_path / "merge", groups=groups))
    assert dataset.waveform(5).shape == (3, 6000)
    np.testing.assert_allclose(dataset.waveform(5)[:, 0], [6, 5.2, 5.3])
    np.testing.assert_allclose(dataset.waveform(4)[:, 0], [5, 4.2, 4.3])


def test_codes_stay_text_and_printed_arrays_become_numbers(tmp_path, write_stead):
    table = open_dataset(write_stead(tmp_path / "merge")).metadata
    row = table.iloc[5]
    assert (row.station, row.event, row.p_sample, row.snr_db) == ("NA.007", "001", 700.5, 6.5)
    assert table.is_noise.tolist() == [True, False, False, False] * 3
    assert table.event[table.is_noise].is_unique


def test_chunks_merged_files_and_chunks_in_folders_agree(tmp_path, write_stead):
    def splits(path):
        return open_dataset(path).metadata[["name", "split"]]

    (tmp_path / "nested").mkdir()
    for name, numbers in (("chunk1", range(6)), ("chunk2", range(6, 12))):
        write_stead(tmp_path / "flat" / name, numbers)
        write_stead(tmp_path / "nested" / name / name, numbers)
    chunked = splits(tmp_path / "flat")
    write_stead(tmp_path / "flat" / "merged")
    assert len(chunked) == 12
    assert all(splits(tmp_path / path).equals(chunked) for path in ("flat", "nested", "flat/merged.hdf5"))


def test_manual_only_drops_automatic_p_and_masks_automatic_s(tmp_path, write_stead):
    dataset = open_dataset(write_stead(tmp_path / "merge", range(4)), manual_only=True)
    assert dataset.metadata.name.tolist() == ["007.NA_0", "007.NA_1", "007.NA_2"]
    np.testing.assert_array_equal(dataset.metadata.s_sample, [np.nan, 1894, np.nan])


def test_limits_keep_noise_and_each_records_own_waveform(tmp_path, write_stead):
    dataset = open_dataset(write_stead(tmp_path / "merge"), min_snr_db=6, max_distance_km=60)
    assert [dataset.waveform(i)[0, 0] - 1 for i in range(len(dataset))] == [0, 4, 5, 6, 8]
    with pytest.raises(InputError, match="no earthquake passes"):
        open_dataset(tmp_path, min_magnitude=4)
    with pytest.raises(UsageError, match="no collection 'x'"):
        open_dataset(tmp_path, exclude_collections=["x"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_saved_by_a_european_spreadsheet_reads_the_same(tmp_path, write_stead, encoding):
    clean = open_dataset(write_stead(tmp_path / "merge")).metadata
    text = (tmp_path / "merge.csv").read_text().replace(",", ";").replace("700.5", "700,5")
    saved = "STEAD\r\n" + text.replace("3.6", "3,6").replace("\n", "\r\n") + ";;;\r\n"
    (tmp_path / "merge.csv").write_bytes(saved.encode(encoding))
    assert open_dataset(tmp_path).metadata.equals(clean)


def test_a_spreadsheets_row_of_totals_is_no_record(tmp_path, write_stead):
    clean = open_dataset(write_stead(tmp_path / "merge")).metadata
    with (tmp_path / "merge.csv").open("a") as file:
        file.write("Total,,2100\n")
    assert open_dataset(tmp_path).metadata.equals(clean)


def test_a_vertical_copied_into_the_horizontals_counts_once(tmp_path, write_stead):
    write_stead(tmp_path / "merge")
    with h5py.File(tmp_path / "merge.hdf5", "r+") as file:
        file["data/007.NA_0"][...] = 7
    assert open_dataset(tmp_path).waveform(0)[:, 0].tolist() == [7, 0, 0]


def test_waveforms_are_not_touched_until_asked_for_and_a_missing_one_is_named(tmp_path, write_stead):
    write_stead(tmp_path / "merge")
    with h5py.File(tmp_path / "merge.hdf5", "r+") as file:
        del file["data/007.NA_3"]
    dataset = open_dataset(tmp_path)
    with pytest.raises(InputError, match=r"merge\.hdf5: cannot read trace 007\.NA_3"):
        dataset.waveform(3)


def test_damaged_and_absent_files_are_named(tmp_path, write_stead):
    with pytest.raises(InputError, match="no data set here"):
        open_dataset(tmp_path)
    with pytest.raises(UsageError, match="no such data set"):
        open_dataset(tmp_path / "absent")
    write_stead(tmp_path / "merge")
    (tmp_path / "merge.hdf5").write_bytes((tmp_path / "merge.hdf5").read_bytes()[:3000])
    with pytest.raises(InputError, match=r"merge\.hdf5: damaged"):
        open_dataset(tmp_path)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_workers_read_a_data_set_whose_files_are_already_open(tmp_path, write_stead):
    dataset = open_dataset(write_stead(tmp_path / "merge"))
    dataset.waveform(0)
    assert pickle.loads(pickle.dumps(dataset)).waveform(2)[0, 0] == 3
    context = multiprocessing.get_context("fork")
    results = context.Queue()

    def read_all():
        results.put([dataset.waveform(i)[0, 0] for i in range(12)])

    workers = [context.Process(target=read_all) for _ in range(2)]
    for worker in workers:
        worker.start()
    assert [results.get(timeout=120) for _ in workers] == [list(range(1, 13))] * 2
    for worker in workers:
        worker.join()


def test_the_published_2019_files_match_their_conversion_in_the_corpus(data):
    stead = open_dataset(data / "stead" / "layout_2019", manual_only=True)
    converted = open_dataset(data / "corpus", collections=["stead_eqt50"])
    assert stead.metadata.loc[0, ["p_sample", "s_sample", "distance_km"]].tolist() == [700, 1894, 102.09]
    for ours, theirs in zip(stead.waveform(0), converted.waveform(0), strict=True):
        assert np.corrcoef(ours, theirs)[0, 1] > 0.999


def test_every_trace_of_the_published_2020_layout_reads(data):
    dataset = open_dataset(data / "stead" / "layout_2020")
    assert (len(dataset), dataset.metadata.is_noise.sum()) == (56, 19)
    assert {dataset.waveform(i).shape for i in range(56)} == {(3, 6000)}


def test_the_published_2020_metadata_reads(data):
    from larzeh.datasets.metadata import read_metadata

    table, is_stead = read_metadata(data / "stead" / "layout_2020" / "100samples.csv")
    assert is_stead and len(table) == 100
    assert table.snr_db[0] == pytest.approx((56.8 + 55.4 + 47.4) / 3)


def test_one_station_typed_in_two_ways_is_one_station(tmp_path, write_stead):
    path = write_stead(tmp_path / "chunk") / "chunk.csv"
    path.write_text(path.read_text().replace("\nNA,", "\nna.,", 3))
    assert set(open_dataset(tmp_path).metadata.station) == {"NA.007"}
