import math

import numpy as np
import pandas as pd
import pytest

from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.splits import assign_folds, assign_splits, fold_splits, with_dev
from larzeh.errors import UsageError


def unsplit(count):
    numbers = pd.Series(range(count))
    return pd.DataFrame({"name": numbers.astype(str), "event": (numbers // 3).astype(str), "split": None})


@pytest.mark.slow
def test_events_stay_whole_in_shares_of_80_10_10():
    table = unsplit(30_000)
    splits = assign_splits(table)
    assert splits.groupby(table.event).nunique().max() == 1
    shares = splits.value_counts(normalize=True)[["train", "dev", "test"]]
    np.testing.assert_allclose(shares, [0.8, 0.1, 0.1], atol=0.015)
    assert assign_splits(table, "trace").groupby(table.event).nunique().max() > 1


def test_more_data_never_moves_an_event_to_another_split():
    assert assign_splits(unsplit(900))[:300].tolist() == assign_splits(unsplit(300)).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("by", ["event", "station", "collection"])
def test_nothing_held_out_is_trained_or_tuned_on(by):
    table = open_dataset("simulated").metadata
    folds = assign_folds(table, 5, by)
    assert np.bincount(folds).min() > len(table) / 8
    for fold in range(5):
        splits = fold_splits(table, folds == fold)
        train, dev, test = (table[splits == name] for name in ("train", "dev", "test"))
        assert len(test) == (folds == fold).sum() and dev.is_noise.nunique() == 2
        assert not set(test[by]) & {*train[by], *dev[by]}
        assert not set(test.event) & {*train.event, *dev.event} and not set(dev.event) & set(train.event)


def test_more_folds_than_groups_is_refused():
    with pytest.raises(UsageError, match="the data has 5"):
        assign_folds(open_dataset("simulated").metadata, 6, "collection")


def test_simulated_records_repeat_and_grow_louder_at_their_picks():
    dataset = open_dataset("simulated:40")
    np.testing.assert_array_equal(dataset.waveform(3), open_dataset("simulated:40").waveform(3))
    loud = dataset.select(dataset.metadata.snr_db > 20)
    assert len(loud) > 5
    for index, p in enumerate(loud.metadata.p_sample.astype(int)):
        vertical = loud.waveform(index)[0]
        assert vertical[p : p + 50].std() > 2 * vertical[:p].std()


def test_the_corpus_keeps_its_own_splits(data):
    counts = open_dataset(data / "corpus").metadata.split.value_counts()
    assert counts.to_dict() == {"train": 3864, "dev": 565, "test": 794}


@pytest.mark.slow
@pytest.mark.parametrize("events", [2, 3, 5, 20])
@pytest.mark.parametrize("split", ["train", "dev"])
def test_a_small_set_gets_both_train_and_dev(events, split):
    table = unsplit(3 * events).assign(split=split, is_noise=False)
    splits = pd.Series(with_dev(table))
    assert set(splits) == {"train", "dev"} and splits.groupby(table.event).nunique().max() == 1
    assert (splits == "dev").sum() == 3 * math.ceil(events / 10) or split == "dev"


@pytest.mark.slow
def test_dev_grows_to_a_share_from_train_alone_and_only_once():
    table = open_dataset("simulated").metadata
    grown = table.assign(split=with_dev(table, 0.3))
    assert set(zip(table.split, grown.split, strict=True)) - {(s, s) for s in table.split} == {
        ("train", "dev")
    }
    assert (grown.split[grown.split != "test"] == "dev").mean() == pytest.approx(0.3, abs=0.01)
    assert with_dev(grown, 0.3).tolist() == grown.split.tolist()
    assert with_dev(table).tolist() == table.split.tolist()


@pytest.mark.slow
def test_shares_can_be_set_and_the_test_split_stays_unless_its_share_is():
    usual, more_dev, no_test = (
        open_dataset("simulated", **shares).metadata.split
        for shares in ({}, {"dev_share": 0.4}, {"dev_share": 0.2, "test_share": 0})
    )
    assert (more_dev == "dev").sum() == 160 and (more_dev == "test").equals(usual == "test")
    assert no_test.value_counts().to_dict() == {"train": 320, "dev": 80}


def test_a_subset_has_the_records_asked_for_from_every_split():
    table = open_dataset("simulated", max_earthquake_records=50, max_noise_records=10).metadata
    assert table.is_noise.value_counts().to_dict() == {False: 50, True: 10} and table.split.nunique() == 3
