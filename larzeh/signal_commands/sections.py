"""Records sharpened by deconvolution, with their onsets timed from a reference phase."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import signal

from larzeh.errors import InputError, UsageError
from larzeh.signal.checks import Floats, as_record, require_range
from larzeh.signal.deconvolution import SHORTEST_SAMPLES, Deconvolution, check_settings, deconvolve
from larzeh.signal.edges import MIN_SHARE, Onset, find_onsets, first_main_onset
from larzeh.signal_commands.channels import unbroken
from larzeh.signal_commands.predictions import DIFFRACTED_SKS, Prediction
from larzeh.times import NS, iso
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.reading import trimmed

ONSET_COLUMNS = (
    *("network", "station", "location", "channel", "distance_deg", "phase", "time", "relative_s"),
    *("predicted_s", "residual_s", "height", "blur_s", "weight"),
)

_MARGIN_S = 30
_WEAK_PHASE_SHARE = 0.05
# These touch a caustic once, which makes each the Hilbert transform of the direct wave.
_TURNED_PHASES = {"PP", "SS", "SKKS"}
# These leave the source at nearly one angle, so they share a polarity.
_SKS_FAMILY = {"SKS", "SKKS", *DIFFRACTED_SKS}
# A pulse this large beside the largest may be the reference, if the largest is then another phase.
_RIVAL_SHARE = 0.4
# However short a delay is predicted to be, structure at the base of the mantle may add this much.
_DELAY_SLACK_S = 3.0


@dataclass(frozen=True)
class Recipe:
    blurs_s: tuple[float, ...] = ()
    weight: float | None = None
    band_hz: tuple[float, float] | None = None
    min_share: float = MIN_SHARE
    search_s: float = 15.0

    def __post_init__(self) -> None:
        check_settings(self.blurs_s, self.weight)
        require_range("the smallest onset", self.min_share, 0.01, 1)
        require_range("the search", self.search_s, 0.01, 600)
        if self.band_hz and not 0 < self.band_hz[0] < self.band_hz[1]:
            raise UsageError("the band is out of range; give a low corner above 0, and then a higher one")


@dataclass(frozen=True)
class Sharpened:
    record: Packet
    """The samples that were deconvolved."""
    result: Deconvolution
    onsets: list[Onset]
    phases: dict[str, Onset]
    reference: Onset
    prediction: Prediction | None

    def predicted_s(self) -> dict[str, float]:
        """TauP's delays after the reference phase."""
        times_ns = self.prediction.times_ns if self.prediction else {}
        return {name: (each - next(iter(times_ns.values()))) / NS for name, each in times_ns.items()}

    def packet(self) -> Packet:
        return replace(self.record, samples=self.result.samples.astype(np.float32))

    def rows(self) -> Iterator[list[Any]]:
        record, chosen = self.record, self.result.chosen
        head = [*record.codes, f"{self.prediction.distance_deg:.3f}" if self.prediction else ""]
        named = {onset.time_s for onset in self.phases.values()}
        listed = [*self.phases.items(), *(("", onset) for onset in self.onsets if onset.time_s not in named)]
        for phase, onset in sorted(listed, key=lambda pair: pair[1]):
            relative_s, predicted_s = onset.time_s - self.reference.time_s, self.predicted_s().get(phase)
            compared = [None, None] if predicted_s is None else [predicted_s, relative_s - predicted_s]
            figures = [
                each if each is None else f"{each:.3f}" for each in (relative_s, *compared, onset.height)
            ]
            moment = iso(record.time_ns(onset.time_s * record.rate_hz))
            yield [*head, phase, moment, *figures, f"{chosen.blur_s:g}", f"{chosen.weight:.3g}"]


def sharpen(stretches: Sequence[Packet], recipe: Recipe, prediction: Prediction | None = None) -> Sharpened:
    """With a prediction, only the stretch around its phases is deconvolved, and their onsets are named."""
    record = unbroken(_around(stretches, prediction, recipe.search_s) if prediction else stretches)
    record = replace(record, samples=_filtered(record, recipe.band_hz))
    result = deconvolve(record.samples, record.rate_hz, recipe.blurs_s, weight=recipe.weight)
    onsets = find_onsets(result, recipe.min_share)
    if prediction:
        phases = _named_onsets(record, result, prediction, recipe.search_s)
    else:
        main = first_main_onset(onsets, result.chosen.blur_s)
        phases = {"reference": main} if main else {}
    if not phases:
        raise InputError("no onset to align on stands out of the noise; try --band, or another stretch")
    return Sharpened(record, result, onsets, phases, next(iter(phases.values())), prediction)


def _around(stretches: Sequence[Packet], prediction: Prediction, search_s: float) -> list[Packet]:
    times_ns, margin_ns = list(prediction.times_ns.values()), round((search_s + _MARGIN_S) * NS)
    if not any(stretch.start_ns <= times_ns[0] <= stretch.last_ns for stretch in stretches):
        raise InputError(f"has no samples at {iso(times_ns[0])}, when the reference is due; check the event")
    return trimmed(stretches, min(times_ns) - margin_ns, max(times_ns) + margin_ns)


def _filtered(record: Packet, band_hz: tuple[float, float] | None) -> Floats:
    samples = as_record(record.samples, record.rate_hz, SHORTEST_SAMPLES)
    if band_hz is None or not np.ptp(samples):
        return samples - np.median(samples)
    if band_hz[1] >= record.rate_hz / 2:
        raise InputError(f"the band is out of range at this rate; end it below {record.rate_hz / 2:g} Hz")
    sections = signal.butter(2, band_hz, "bandpass", output="sos", fs=record.rate_hz)
    return signal.sosfiltfilt(sections, signal.detrend(samples))


def _named_onsets(
    record: Packet, result: Deconvolution, prediction: Prediction, search_s: float
) -> dict[str, Onset]:
    """The leading edges of the largest pulses that fit the prediction. Empty if the reference has none."""
    due_s = {phase: (due_ns - record.start_ns) / NS for phase, due_ns in prediction.times_ns.items()}
    near = {}
    for phase in due_s:
        source = result
        if phase in _TURNED_PHASES:
            turned = -signal.hilbert(record.samples).imag
            source = deconvolve(turned, record.rate_hz, [result.chosen.blur_s], weight=result.chosen.weight)
        onsets = sorted(find_onsets(source, _WEAK_PHASE_SHARE), key=lambda onset: -abs(onset.height))
        near[phase] = [each for each in onsets if abs(each.time_s - due_s[phase]) <= search_s]
    reference, *later = due_s
    namings = []
    for first in (
        each for each in near[reference] if each.height / near[reference][0].height >= _RIVAL_SHARE
    ):
        found = {reference: first}
        for phase in later:
            if fitting := [each for each in near[phase] if _fits(phase, each, found, due_s)]:
                found[phase] = fitting[0]
        namings.append(found)
    return max(namings, key=lambda found: sum(abs(each.height) for each in found.values()), default={})


def _fits(phase: str, onset: Onset, found: dict[str, Onset], due_s: dict[str, float]) -> bool:
    """Whether an onset has the order, about the delays, and the polarity that the phases so far imply."""
    for other, named in found.items():
        delay_s, predicted_s = onset.time_s - named.time_s, due_s[phase] - due_s[other]
        if delay_s * predicted_s <= 0 or abs(delay_s - predicted_s) > max(abs(predicted_s), _DELAY_SLACK_S):
            return False
        if {phase, other} <= _SKS_FAMILY and onset.height * named.height < 0:
            return False
    return True
