"""Onsets beyond a record's one P and S: analysts' picks on continuous data, and model-labelled ones.

Records hold earthquakes that nobody picked. Taught as noise, they make a network deaf to weak onsets.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from larzeh.datasets.augment import Samples
from larzeh.datasets.labels import Arrivals, Onset, P, S
from larzeh.datasets.pools import Labelled, normalised
from larzeh.datasets.records import RATE_HZ, Dataset
from larzeh.errors import InputError
from larzeh.pickers.pipeline import pick_array
from larzeh.pickers.registry import load_picker
from larzeh.tables.rows import read_table
from larzeh.times import NS
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.reading import find_files, read_packets

_CURVES = {"P": P, "S": S}
# An onset is doubtful if any model gives it the first probability, and certain if all give it the second.
_DOUBTFUL, _CERTAIN = 0.15, 0.45
# Picks this close are one onset.
_SAME_SAMPLES = 0.5 * RATE_HZ
# This near a label, a model's pick may be the same arrival, so it is never made a second label.
_RIVAL_SAMPLES = 3 * RATE_HZ


class Labeller:
    """Finds the onsets that labels leave out, with any number of trained pickers."""

    def __init__(self, models: Sequence[str]) -> None:
        thresholds = {"p_threshold": _DOUBTFUL, "s_threshold": _DOUBTFUL}
        self._pickers = [load_picker(model, parameters=thresholds) for model in models]

    def other_onsets(self, dataset: Dataset) -> dict[int, list[Onset]]:
        """The unlabelled onsets of each earthquake record."""
        table, found = dataset.metadata, {}
        for row in table.index[~table["is_noise"]] if self._pickers else ():
            labels = [Onset(P, table["p_sample"][row], True), Onset(S, table["s_sample"][row], True)]
            found[row] = self.unlabelled(dataset.waveform(row), labels)
        return found

    def unlabelled(self, samples: Samples, labels: Sequence[Onset]) -> list[Onset]:
        """The onsets that the models find and `labels` do not have."""
        picks = [
            [
                (_CURVES[pick.phase], pick.time_ns / NS * RATE_HZ, pick.probability or 0)
                for pick in pick_array(picker, samples, RATE_HZ)
            ]
            for picker in self._pickers
        ]
        onsets: list[Onset] = []
        for curve, sample, _ in (pick for each in picks for pick in each):
            # A pick of either phase on a label is that arrival, and the label says which phase it is.
            known = [*labels, *(each for each in onsets if each.curve == curve)]
            if any(abs(each.sample - sample) <= _SAME_SAMPLES for each in known):
                continue
            agreed = all(
                any(c == curve and abs(at - sample) <= _SAME_SAMPLES and p >= _CERTAIN for c, at, p in each)
                for each in picks
            )
            rival = any(each.curve == curve and abs(each.sample - sample) < _RIVAL_SAMPLES for each in labels)
            onsets.append(Onset(curve, sample, agreed and not rival))
        return onsets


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
        labels = [Onset(curve, sample, True) for each in events.values() for curve, sample in each.items()]
        onsets, samples = labels + labeller.unlabelled(block.samples, labels), normalised(block.samples)
        earthquakes += [
            Labelled(samples, Arrivals(each[P], each.get(S, math.nan)), onsets)
            for each in events.values()
            if P in each
        ]
    if not earthquakes:
        raise InputError(f"{folder}: no P of picks.csv lies in the waveforms; check its codes and times")
    return earthquakes
