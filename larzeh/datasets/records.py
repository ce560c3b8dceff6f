"""A labelled data set: a table of records in memory, and their waveforms read on demand."""

from __future__ import annotations

import hashlib
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from larzeh.errors import UsageError

Samples = NDArray[np.float32]

RATE_HZ = 100.0
SPLITS = ("train", "dev", "test")
# How the names of the columns of a record's first, second... arrivals end.
TURNS = ("", *(f"_{number}" for number in range(2, 10)))


class WaveformSource(Protocol):
    def read(self, row: int) -> Samples:
        """Finite samples of shape (3, n): Z, N, E at 100 Hz. A missing component is zeros."""
        ...


class Dataset:
    """Labelled records. It can be handed to worker processes, forked or spawned.

    `metadata` has one row a record, numbered from 0, with the columns `name`, `split`, `event`,
    `station`, `collection`, `is_noise`, `p_sample`, `s_sample`, `p_manual`, `s_manual`, `magnitude`,
    `distance_km`, `snr_db` and, if stored, `polarity` (1 is up and -1 down) and later arrivals
    (`p_sample_2`, `s_sample_2` and so on).
    Samples count at 100 Hz. NaN is not picked, or not known.
    """

    def __init__(
        self, name: str, metadata: pd.DataFrame, source: WaveformSource, rows: NDArray[np.intp] | None = None
    ) -> None:
        self.name = name
        self.metadata = metadata.reset_index(drop=True)
        self._source = source
        self._rows = np.arange(len(metadata)) if rows is None else rows

    def __len__(self) -> int:
        return len(self.metadata)

    def __repr__(self) -> str:
        return f"Dataset({self.name!r}, {len(self)} records)"

    def waveform(self, index: int) -> Samples:
        """One record's samples, (3, n): Z, N, E at 100 Hz. A missing component is zeros."""
        return self._source.read(int(self._rows[index]))

    def waveforms(self, indices: ArrayLike) -> list[Samples]:
        """Several records' samples. Each is read once, and in the order in which they are stored."""
        wanted = np.asarray(indices).tolist()
        found = {index: self.waveform(index) for index in sorted(set(wanted))}
        return [found[index] for index in wanted]

    def arrivals(self) -> NDArray[np.float64]:
        """(records, 2, arrivals): the samples of each record's P and S, and then of any later ones."""
        turns = [turn for turn in TURNS if any(f"{phase}_sample{turn}" in self.metadata for phase in "ps")]
        table = self.metadata.reindex(columns=[f"{phase}_sample{turn}" for phase in "ps" for turn in turns])
        return table.to_numpy(float, copy=True).reshape(len(self), 2, len(turns))

    @property
    def stamp(self) -> str:
        """Text that changes if the waveforms do, without reading them. It is empty unless they are files."""
        files = getattr(self._source, "stamp", "")
        return files and f"{files} {hashlib.sha256(self._rows.tobytes()).hexdigest()}"

    def select(self, which: ArrayLike) -> Dataset:
        """The records at some positions, or where a mask is true."""
        chosen = np.asarray(which)
        positions = np.arange(len(self))[chosen if chosen.size else chosen.astype(np.intp)]
        return Dataset(self.name, self.metadata.iloc[positions], self._source, self._rows[positions])

    def split(self, name: str) -> Dataset:
        if name not in SPLITS:
            raise UsageError(f"unknown split {name!r}; choose {', '.join(SPLITS)}")
        return self.select(self.metadata["split"] == name)

    def assign(self, **columns: ArrayLike) -> Dataset:
        """The same records, with some columns replaced or added."""
        return Dataset(self.name, self.metadata.assign(**columns), self._source, self._rows)
