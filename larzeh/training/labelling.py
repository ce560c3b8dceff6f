"""Onsets beyond a record's one P and S: analysts' picks on continuous data, and model-labelled ones.

Records hold earthquakes that nobody picked. Taught as noise, they make a network deaf to weak onsets.
"""

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from larzeh.datasets.cache import cache_key, remembered
from larzeh.datasets.holding import normalised
from larzeh.datasets.labels import P, S
from larzeh.datasets.records import RATE_HZ, Samples
from larzeh.errors import InputError
from larzeh.evaluation.subjects import open_subject
from larzeh.pickers.pipeline import pick_array
from larzeh.pickers.protocol import Picker
from larzeh.pickers.registry import load_picker
from larzeh.tables.rows import read_table
from larzeh.times import NS
from larzeh.training.windows.curves import ONSET
from larzeh.training.windows.picker_pieces import Labelled
from larzeh.training.windows.tensors import Array
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.reading import find_files, read_packets

_CURVES = {"P": P, "S": S}
# An onset is doubtful if any model gives it the first probability, and certain if all give it the second.
_DOUBTFUL, _CERTAIN = 0.15, 0.45
# Picks this close are one onset.
_SAME_SAMPLES = 0.5 * RATE_HZ
# This near a label, a model's pick may be the same arrival, so it is never made a second label.
_RIVAL_SAMPLES = 3 * RATE_HZ
# A process keeps this many records' onsets, and asks the cache for any others.
_KEPT_RECORDS = 100_000

Label = tuple[int, float]
"""A curve and a sample."""


class Labeller:
    """Finds the onsets that labels leave out, with any number of trained pickers.

    A record is labelled when it is first drawn, by whichever process draws it. The cache keeps the result
    under the content of the record and the models, for all other processes and runs.
    """

    def __init__(self, models: Sequence[str]) -> None:
        self._models = models
        self._models_key = cache_key(*(open_subject(model).sha256 for model in models))
        self._by_process: dict[int, list[Picker]] = {}
        self._by_row: dict[int, Array] = {}
        # A model that cannot label is refused now, and not by a worker.
        self._pickers()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_by_process": {}}

    def of_rows(self, records: Mapping[int, Labelled]) -> dict[int, Array]:
        """The unlabelled onsets of some of a data set's rows."""
        new = {row: each for row, each in records.items() if row not in self._by_row}
        onsets = self.unlabelled(
            [
                (each.samples, [(P, each.p), (S, each.s), *each.others[["curve", "sample"]].tolist()])
                for each in new.values()
            ]
        )
        found = dict(zip(new, onsets, strict=True))
        if len(self._by_row) < _KEPT_RECORDS:
            self._by_row |= found
        return {row: found[row] if row in found else self._by_row[row] for row in records}

    def unlabelled(self, records: Sequence[tuple[Samples, Sequence[Label]]]) -> list[Array]:
        """For each record, the onsets that the models find and its labels do not have."""
        if not self._models:
            return [np.empty(0, ONSET) for _ in records]
        keys = [cache_key(self._models_key, samples.tobytes(), repr(labels)) for samples, labels in records]
        stored = remembered(
            {key: partial(self._found, *each) for key, each in zip(keys, records, strict=True)}
        )
        return [np.frombuffer(stored[key], ONSET) for key in keys]

    def _pickers(self) -> list[Picker]:
        """A runtime's session is not shared with a forked process."""
        if os.getpid() not in self._by_process:
            thresholds = {"p_threshold": _DOUBTFUL, "s_threshold": _DOUBTFUL}
            self._by_process[os.getpid()] = [
                load_picker(each, parameters=thresholds) for each in self._models
            ]
        return self._by_process[os.getpid()]

    def _found(self, samples: Samples, labels: Sequence[Label]) -> bytes:
        picks = [
            [
                (_CURVES[pick.phase], pick.time_ns / NS * RATE_HZ, pick.probability or 0)
                for pick in pick_array(picker, samples, RATE_HZ, second_look=False)
            ]
            for picker in self._pickers()
        ]
        onsets: list[tuple[int, int, float, bool]] = []
        for curve, sample, _ in (pick for each in picks for pick in each):
            # A pick of either phase on a label is that arrival, and the label says which phase it is.
            known = [*(at for _, at in labels), *(at for _, c, at, _ in onsets if c == curve)]
            if any(abs(at - sample) <= _SAME_SAMPLES for at in known):
                continue
            agreed = all(
                any(c == curve and abs(at - sample) <= _SAME_SAMPLES and p >= _CERTAIN for c, at, p in each)
                for each in picks
            )
            rival = any(c == curve and abs(at - sample) < _RIVAL_SAMPLES for c, at in labels)
            onsets.append((0, curve, sample, agreed and not rival))
        return np.array(onsets, ONSET).tobytes()


def read_sequence(folder: str, labeller: Labeller) -> list[Labelled]:
    """Each earthquake at each station of a folder with `waveforms/` and `picks.csv`.

    The table has the columns network, station, phase, time and event_id.
    """
    picks: dict[tuple[str, str], list[tuple[str, int, int]]] = defaultdict(list)
    for row in read_table(Path(folder) / "picks.csv", ["network", "station", "phase", "time", "event_id"]):
        phase = row.text("phase")[:1].upper()
        if phase not in _CURVES:
            raise row.error(f"phase {row.text('phase')!r} is neither P nor S")
        station = row.text("network").upper(), row.text("station").upper()
        picks[station].append((row.text("event_id"), _CURVES[phase], row.time_ns("time")))
    packets = [packet for path in find_files([Path(folder) / "waveforms"]) for packet in read_packets(path)]
    earthquakes = []
    for block in segments(packets, RATE_HZ):
        events: dict[str, dict[int, float]] = defaultdict(dict)
        for event, curve, time_ns in picks[block.sensor.network.upper(), block.sensor.station.upper()]:
            if 0 <= (sample := (time_ns - block.start_ns) / NS * RATE_HZ) < block.samples.shape[1]:
                events[event][curve] = min(sample, events[event].get(curve, math.inf))
        labels = [label for each in events.values() for label in each.items()]
        samples, given = normalised(block.samples), np.array([(0, *label, True) for label in labels], ONSET)
        onsets = np.concatenate([given, *labeller.unlabelled([(samples, labels)])])
        earthquakes += [
            Labelled(samples, each[P], each.get(S, math.nan), onsets) for each in events.values() if P in each
        ]
    if not earthquakes:
        raise InputError(f"{folder}: no P of picks.csv lies in the waveforms; check its codes and times")
    return earthquakes
