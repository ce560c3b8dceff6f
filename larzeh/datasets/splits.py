"""Splits and folds that keep related records together."""

import zlib
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from larzeh.errors import UsageError

DEV_SHARE = 0.1
TEST_SHARE = 0.1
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
