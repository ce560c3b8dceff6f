"""Splits and folds that keep related records together."""

import math
import zlib
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from larzeh.errors import UsageError

DEV_SHARE = 0.1
TEST_SHARE = 0.1
# More than these tell two models apart little better, and are worth more in training.
AMPLE_DEV_EVENTS = 200
GROUPINGS = ("event", "station", "collection")


def stable_fractions(names: Iterable[str], seed: int = 0) -> NDArray[np.float64]:
    """A number in [0, 1) for each name, the same on every machine and whatever else is in the data."""
    state = np.fromiter((zlib.crc32(name.encode()) for name in names), np.uint64)
    # A CRC is linear, so similar names give related values until they are mixed (SplitMix64's finaliser).
    state += np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53


def assign_splits(metadata: pd.DataFrame, by: str = "event") -> pd.Series:
    """The data set's own splits where it has them, and otherwise 80% train, 10% dev and 10% test.

    By `event`, every record of an event follows the first of them that has a split. By `trace`, each
    record stands alone, as in SeisBench's splits, and an event may be on both sides.
    """
    if by not in ("event", "trace"):
        raise UsageError(f"cannot split by {by!r}; choose event or trace")
    groups = metadata["event" if by == "event" else "name"]
    splits = metadata["split"].astype("str").where(metadata["split"].notna())
    if by == "event" and splits.notna().any():
        splits = splits.groupby(groups, sort=False).transform("first")
    unset = splits.isna().to_numpy()
    if unset.any():
        numbers, names = pd.factorize(groups[unset])
        fractions = stable_fractions(names.tolist())[numbers]
        sides = np.digitize(fractions, [TEST_SHARE, TEST_SHARE + DEV_SHARE])
        splits[unset] = pd.array(["test", "dev", "train"], dtype="str").take(sides)
    return splits


def with_shares(
    metadata: pd.DataFrame, by: str, dev_share: float | None, test_share: float | None
) -> NDArray[np.str_]:
    """Splits of these shares of the events, or traces. Without a `test_share`, the test split stays."""
    for name, share in (("dev_share", dev_share), ("test_share", test_share)):
        if share is not None and not (isinstance(share, int | float) and 0 <= share < 1):
            raise UsageError(f"{name} must be a number from 0 to below 1, such as 0.2, not {share!r}")
    dev_share = DEV_SHARE if dev_share is None else dev_share
    if dev_share + (test_share or 0) >= 1:
        raise UsageError("dev_share and test_share leave nothing to train on; lower them")
    numbers, kinds = _ranked_groups(metadata, "event" if by == "event" else "name")
    splits = np.full(sum(map(len, kinds)), "train")
    if test_share is None:
        splits[numbers[metadata["split"] == "test"]] = "test"
    for ranked in kinds:
        splits[ranked[: round((test_share or 0) * len(ranked))]] = "test"
        splits[ranked[splits[ranked] != "test"][: round(dev_share * len(ranked))]] = "dev"
    return splits[numbers]


def with_dev(metadata: pd.DataFrame, share: float = 0.0) -> NDArray[np.str_]:
    """Splits in which train and dev both have an earthquake, if there are two outside the test split.

    Events move from train until dev has `share` of them, or a tenth if it had none.
    """
    codes, names = pd.factorize(metadata["split"], use_na_sentinel=False)
    splits = names.to_numpy(str).astype("U8")[codes]
    usable = np.flatnonzero(metadata["split"].isin(("train", "dev")))
    numbers, kinds = _ranked_groups(metadata[["event", "is_noise"]].iloc[usable], "event")
    in_train, in_dev = (np.bincount(numbers, (splits == name)[usable]) > 0 for name in ("train", "dev"))
    for ranked in (each for each in kinds if len(each) > 1):
        present = int(in_dev[ranked].sum())
        wanted = min(math.ceil((share if present else share or DEV_SHARE) * len(ranked)), AMPLE_DEV_EVENTS)
        joining = ranked[~in_dev[ranked]][: max(min(wanted, len(ranked) - 1) - present, 0)]
        splits[usable[np.isin(numbers, joining)]] = "dev"
        if not in_train[ranked].any():
            splits[usable[np.isin(numbers, ranked[min(max(wanted, 1), len(ranked) - 1) :])]] = "train"
    return splits


def _ranked_groups(metadata: pd.DataFrame, column: str) -> tuple[NDArray[np.intp], list[NDArray[np.intp]]]:
    """Each record's group; and the groups with an earthquake and without, in the order of their hashes."""
    numbers, names = pd.factorize(metadata[column])
    has_earthquake = np.bincount(numbers, ~metadata["is_noise"].to_numpy()) > 0
    order = np.argsort(stable_fractions(names.tolist()), kind="stable")
    return numbers, [order[has_earthquake[order]], order[~has_earthquake[order]]]


def assign_folds(metadata: pd.DataFrame, folds: int, by: str = "event", seed: int = 0) -> NDArray[np.intp]:
    """Each record's fold. A group is never divided, and earthquakes and noise are both spread evenly."""
    if by not in GROUPINGS:
        raise UsageError(f"cannot group by {by!r}; choose {', '.join(GROUPINGS)}")
    numbers, names = pd.factorize(metadata[by])
    sizes = np.bincount(numbers)
    earthquakes = np.bincount(numbers, ~metadata["is_noise"].to_numpy())
    if not 2 <= folds <= np.count_nonzero(earthquakes):
        raise UsageError(
            f"{folds} folds by {by} need at least 2 folds, and as many {by}s with earthquakes; "
            f"the data has {np.count_nonzero(earthquakes)}"
        )
    order = np.lexsort((stable_fractions(names.tolist(), seed), -sizes))
    fold_of_group = np.zeros(len(names), np.intp)
    for groups in (order[earthquakes[order] > 0], order[earthquakes[order] == 0]):
        loads = [0] * folds
        for group, size in zip(groups.tolist(), sizes[groups].tolist(), strict=True):
            fold_of_group[group] = lightest = loads.index(min(loads))
            loads[lightest] += size
    return fold_of_group[numbers]


def fold_splits(metadata: pd.DataFrame, held_out: NDArray[np.bool_], seed: int = 0) -> NDArray[np.str_]:
    """`test` where held out; the rest is `train`, with a tenth of its events as `dev` to choose on.

    An event that another station or collection puts in `test` is `unused`.
    """
    events = metadata["event"]
    splits = np.where(held_out, "test", np.where(events.isin(events[held_out]), "unused", "train"))
    numbers, names = pd.factorize(events)
    fractions = stable_fractions(names.tolist(), seed + 1)[numbers]
    has_earthquake = np.bincount(numbers, ~metadata["is_noise"].to_numpy())[numbers] > 0
    for kind in (has_earthquake, ~has_earthquake):
        candidates = kind & (splits == "train")
        if len(ranked := np.unique(fractions[candidates])) > 1:
            splits[candidates & (fractions <= ranked[int(DEV_SHARE * len(ranked))])] = "dev"
    return splits
