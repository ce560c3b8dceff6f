"""One sensor's curves as announcements: provisional, then confirmed or withdrawn.

Samples and steps count from the sensor's first whole frame. Each rule reads a fixed span of a curve, so
how the curve was cut into pieces cannot matter.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.pickers.model_file import ModelSpec
from larzeh.pickers.onsets import OnsetReader
from larzeh.pickers.outputs import ROW
from larzeh.pickers.peaks import SNR_WINDOW_S, snr_db
from larzeh.picks import Phase, Pick, Sensor, Status
from larzeh.times import NS
from larzeh.waveforms.blocks import Block

Samples = NDArray[np.float32]

# A peak is the highest point from this long before it to this long after it.
_BEHIND_S = 1.5
_AHEAD_S = 0.3
_PROVISIONAL_AHEAD_S = 0.06
# A growing onset gives ever higher provisional peaks, of which only the first is announced.
_REST_S = 0.8
# A P confirms a provisional pick that was up to this much late, or early.
_LATE_S = 1.0
_EARLY_S = 0.3
# The filters fill during a record's first second, and its last moment is too little to judge by.
_BLIND_START_S = 1.0
_BLIND_END_S = 0.1
# A provisional pick has little signal behind it, so its SNR comes from windows this many times shorter.
_BRIEF = 4
_NO_SAMPLES: Samples = np.empty((3, 0), np.float32)


class Timing:
    """A model's delays and the spans of the rules, in samples unless named as steps."""

    def __init__(self, spec: ModelSpec) -> None:
        geometry, self.rate_hz = spec.geometry, spec.rate_hz
        self.period_ns = round(NS / spec.rate_hz)
        self.frame, self.step = geometry["frame_samples"], geometry["curve_step_samples"]
        self.early_delay, self.late_delay = geometry["early_delay_samples"], geometry["late_delay_samples"]
        self.behind_steps = self.samples(_BEHIND_S) // self.step
        self.ahead_steps = self.samples(_AHEAD_S) // self.step
        self.provisional_ahead_steps = self.samples(_PROVISIONAL_AHEAD_S) // self.step
        self.announce = self.early_delay + self.provisional_ahead_steps * self.step + self.frame
        self.confirm = self.late_delay + self.ahead_steps * self.step + self.frame
        self.settle = self.confirm + self.samples(_EARLY_S)
        self.warm_up = geometry["memory_samples"] - self.late_delay + self.samples(_BEHIND_S + _BLIND_START_S)
        self.kept_steps = self.behind_steps + self.ahead_steps
        self.kept_samples = self.confirm + self.samples(SNR_WINDOW_S) + self.frame
        self.blind = self.samples(_BLIND_START_S)

    def samples(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)


class _SettledPeak(NamedTuple):
    sample: int
    height: float
    known: int
    """The last sample of the frame that settled it."""


@dataclass(frozen=True, slots=True)
class TrackPiece:
    """A sensor's newest samples and curves, each with what was kept from before in front."""

    samples: Samples
    curves: Samples
    first: int
    """The number of the first new sample."""


class Track:
    def __init__(self, block: Block, slot: int, timing: Timing, model: str, onsets: OnsetReader) -> None:
        self.sensor: Sensor = block.sensor
        self.slot, self._timing, self._model, self._onsets = slot, timing, model, onsets
        # Frames are anchored to absolute time, so that where a record starts does not move them.
        self.skip = -block.first_index % timing.frame
        self.start_ns = block.start_ns + self.skip * timing.period_ns
        self.waiting = _NO_SAMPLES
        self.done = 0
        self.end: int | None = None
        self._rested = 0
        self.unsettled: dict[int, Pick] = {}

    def take(self, samples: Samples) -> None:
        if self.skip:
            samples, self.skip = samples[:, self.skip :], max(self.skip - samples.shape[1], 0)
        self.waiting = np.concatenate([self.waiting, samples], axis=1) if self.waiting.size else samples

    def next_samples(self, count: int) -> Samples:
        waiting = self.waiting
        if count == waiting.shape[1]:
            self.waiting = _NO_SAMPLES
            return waiting
        self.waiting = waiting[:, count:]
        return waiting[:, :count]

    def time_ns(self, sample: int) -> int:
        return self.start_ns + sample * self._timing.period_ns

    def announcements(self, piece: TrackPiece, thresholds: Mapping[str, float]) -> list[Pick]:
        """What this piece settles, in the order that it would be settled live."""
        timing, said = self._timing, []
        for peak in self._peaks(piece, "provisional", thresholds) if self.end is None else ():
            if peak.sample > self._rested:
                self.unsettled[peak.sample] = self._pick(piece, peak, "P", "provisional")
                said.append((peak.known, 0, self.unsettled[peak.sample]))
            self._rested = peak.sample + timing.samples(_REST_S)
        said += [
            (peak.known, 1, self._confirmed(piece, peak, "P")) for peak in self._peaks(piece, "P", thresholds)
        ]
        said += [
            (peak.known, 2, self._confirmed(piece, peak, "S")) for peak in self._peaks(piece, "S", thresholds)
        ]
        for sample in list(self.unsettled):
            due = (sample + timing.settle) // timing.frame * timing.frame
            if due <= self.done:
                said.append((due - 1, 3, replace(self.unsettled.pop(sample), status="withdrawn")))
        return [pick for _, _, pick in sorted(said, key=lambda each: each[:2])]

    def _peaks(self, piece: TrackPiece, name: str, thresholds: Mapping[str, float]) -> Iterator[_SettledPeak]:
        timing, curve = self._timing, piece.curves[ROW[name]]
        early = name == "provisional"
        delay = timing.early_delay if early else timing.late_delay
        ahead = timing.provisional_ahead_steps if early else timing.ahead_steps
        start = timing.kept_steps - ahead
        high = np.flatnonzero(curve[start:-ahead] >= np.float32(thresholds[name])) + start
        for top in high[(curve[high] > curve[high - 1]) & (curve[high] >= curve[high + 1])].tolist():
            if curve[top - timing.behind_steps : top + ahead + 1].argmax() != timing.behind_steps:
                continue
            fed = piece.first + (top - timing.kept_steps) * timing.step
            sample = fed - delay + round(_vertex(*curve[top - 1 : top + 2].tolist()) * timing.step)
            known = ((fed + ahead * timing.step) // timing.frame + 1) * timing.frame - 1
            if self.end is not None:
                known = min(known, self.end - 1)
            if timing.blind + timing.step < sample < self._last_pickable():
                yield _SettledPeak(sample, float(curve[top]), known)

    def _last_pickable(self) -> int:
        return self.done if self.end is None else self.end - self._timing.samples(_BLIND_END_S)

    def _confirmed(self, piece: TrackPiece, peak: _SettledPeak, phase: Phase) -> Pick:
        pick, timing = self._pick(piece, peak, phase, "confirmed"), self._timing
        earliest, latest = (
            peak.sample - timing.samples(_EARLY_S) + timing.step,
            peak.sample + timing.samples(_LATE_S),
        )
        near = [sample for sample in self.unsettled if earliest <= sample <= latest]
        if phase != "P" or not near:
            return pick
        first = self.unsettled.pop(min(near, key=lambda sample: abs(sample - peak.sample)))
        return replace(pick, declared_ns=first.declared_ns, announced_ns=first.time_ns)

    def _pick(self, piece: TrackPiece, peak: _SettledPeak, phase: Phase, status: Status) -> Pick:
        origin = piece.first - self._timing.kept_samples
        start, rate_hz, details = max(-origin, 0), self._timing.rate_hz, {}
        heard, onset = piece.samples[:, start : peak.known + 1 - origin], peak.sample - origin - start
        if status == "confirmed":
            details = self._onsets.details(heard, onset, phase, peak.height, rate_hz)
        elif self._onsets.is_wanted:
            details = {"snr_db": snr_db(heard, onset, phase, rate_hz / _BRIEF)}
        return Pick(
            self.sensor,
            phase,
            time_ns=self.time_ns(peak.sample),
            declared_ns=self.time_ns(peak.known),
            model=self._model,
            probability=peak.height,
            status=status,
            **details,
        )


def _vertex(before: float, top: float, after: float) -> float:
    """Where a parabola through three points peaks, in steps from the middle one."""
    return (before - after) / (2 * (before - 2 * top + after))
