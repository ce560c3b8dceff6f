"""A picker run over a data set's records, by the same path that files and live streams take."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field
from typing import cast

import numpy as np
from tqdm import tqdm

from larzeh.datasets.records import RATE_HZ, Dataset
from larzeh.evaluation.correlation import correlations
from larzeh.evaluation.scoring import (
    TOLERANCE_S,
    Floats,
    Mask,
    Matches,
    RecordPicks,
    match,
    match_detections,
)
from larzeh.pickers.detector import Detector
from larzeh.pickers.pipeline import Pipeline, record_packets
from larzeh.pickers.protocol import Curves, CurveSource, Picker
from larzeh.picks import Detection, Phase, Pick
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet

PHASES: tuple[Phase, Phase] = ("P", "S")
NEAR_BEFORE_S, NEAR_AFTER_S = 3.0, 5.0
# Records go to the picker together, up to this many samples: 175 records of a minute.
_BATCH_SAMPLES = 1 << 20


@dataclass(frozen=True)
class Labels:
    time_s: dict[Phase, Floats]
    """Each record's first arrival."""
    every_s: dict[Phase, Floats]
    """(records, arrivals): those, and any later ones."""
    is_noise: Mask

    @classmethod
    def of(cls, dataset: Dataset) -> "Labels":
        every_s = dict(zip(PHASES, dataset.arrivals().swapaxes(0, 1) / RATE_HZ, strict=True))
        first_s = {phase: times_s[:, 0] for phase, times_s in every_s.items()}
        return cls(first_s, every_s, dataset.metadata["is_noise"].to_numpy(bool))

    def near(self, picks: RecordPicks) -> RecordPicks:
        """Keep the picks around a record's labelled earthquakes, and all on noise. Others may be real too."""
        first_s, last_s = (end(*self.every_s.values())[picks.record].T for end in (np.fmin, np.fmax))
        inside = (first_s - NEAR_BEFORE_S <= picks.time_s) & (picks.time_s <= last_s + NEAR_AFTER_S)
        return picks.select(inside.any(axis=0) | self.is_noise[picks.record])


@dataclass(frozen=True)
class Predictions:
    """What a model made of each record."""

    picks: dict[Phase, RecordPicks]
    event_probability: Floats
    """The top of the event curve, or of a detector's windows; or else the likeliest pick's probability."""
    pearson: Floats
    """(records, 3): event, P and S curves against their label curves. NaN where either is missing."""

    @classmethod
    def joined(cls, parts: Sequence["Predictions"]) -> "Predictions":
        """Of the records of each part in turn."""
        firsts = np.cumsum([0, *(len(each.pearson) for each in parts)])
        picks = {
            phase: RecordPicks.of(
                (record + first, *pick)
                for first, part in zip(firsts, parts, strict=False)
                for record, *pick in zip(*astuple(part.picks[phase]), strict=True)
            )
            for phase in PHASES
        }
        tops, pearson = zip(*((each.event_probability, each.pearson) for each in parts), strict=True)
        return cls(picks, np.concatenate(tops), np.concatenate(pearson))

    def matches(
        self, task: str, labels: Labels, threshold: float = 0.0, tolerance_s: float = TOLERANCE_S
    ) -> Matches:
        """Against the labels of a phase, or for the task `event` against whether a record is noise."""
        if task == "event":
            return match_detections(self.event_probability, labels.is_noise, threshold)
        phase = cast(Phase, task)
        return match(self.picks[phase].above(threshold), labels.every_s[phase], labels.is_noise, tolerance_s)


def pick_records(
    picker: Picker,
    dataset: Dataset,
    *,
    event_curve: bool = True,
    cut_samples: list[int] | None = None,
    progress: str | None = None,
) -> Predictions:
    """Pick each record apart from the others. `cut_samples` come off its start, but not off its times."""
    labels, cuts = Labels.of(dataset), cut_samples or [0] * len(dataset)
    rows: dict[Phase, list[tuple[int, float, float]]] = {phase: [] for phase in PHASES}
    event_probability, pearson = np.zeros(len(dataset)), np.full((len(dataset), 3), np.nan)
    answers = (each for batch in _batches(dataset, cuts) for each in _answers(picker, batch))
    for record, answer in tqdm(
        answers, progress, len(dataset), leave=False, disable=None if progress else True
    ):
        cut_s, tops = cuts[record] / RATE_HZ, [found.probability for found in answer.detections]
        for pick in answer.picks:
            tops.append(1.0 if pick.probability is None else pick.probability)
            rows[pick.phase].append((record, pick.time_ns / NS + cut_s, tops[-1]))
        if answer.curves and event_curve:
            tops = [float(each.values[0].max(initial=0)) for each in answer.curves]
        event_probability[record] = max(tops, default=0)
        if answer.curves and not labels.is_noise[record]:
            pearson[record] = correlations(
                answer.curves, *(labels.time_s[key][record] - cut_s for key in PHASES)
            )
    if not event_curve:
        pearson[:, 0] = np.nan
    return Predictions({phase: RecordPicks.of(rows[phase]) for phase in PHASES}, event_probability, pearson)


@dataclass
class _Answer:
    picks: list[Pick] = field(default_factory=list)
    detections: list[Detection] = field(default_factory=list)
    curves: list[Curves] = field(default_factory=list)


def _batches(dataset: Dataset, cuts: list[int]) -> Iterator[list[Packet]]:
    """Each record becomes a station that is named by its number."""
    packets: list[Packet] = []
    held = 0
    for record, cut in enumerate(cuts):
        packets += record_packets(dataset.waveform(record)[:, cut:], RATE_HZ, station=str(record))
        held += len(packets[-1].samples)
        if held >= _BATCH_SAMPLES or record == len(cuts) - 1:
            yield packets
            packets, held = [], 0


def _answers(picker: Picker, packets: list[Packet]) -> list[tuple[int, _Answer]]:
    answers = {packet.station: _Answer() for packet in packets}
    if isinstance(picker, CurveSource):
        picker.on_curves = lambda curves: answers[curves.sensor.station].curves.append(curves)
    pipeline = Pipeline(picker, max_wait_s=0, reorder_s=0)
    for pick in pipeline.feed(packets) + pipeline.flush():
        if pick.status == "confirmed":
            answers[pick.sensor.station].picks.append(pick)
    if isinstance(picker, CurveSource):
        picker.on_curves = None
    for found in picker.take() if isinstance(picker, Detector) else ():
        answers[found.sensor.station].detections.append(found)
    return [(int(station), answer) for station, answer in answers.items()]
