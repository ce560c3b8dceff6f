"""A network that looks at fixed windows, run as a stream.

Overlapping curves are averaged, trusting a window's ends least. A model may let every second window be left
out, unless the one before it ends in an arrival or before an S, which is best picked beside its P.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from larzeh.errors import UsageError
from larzeh.pickers.devices import CPU, Device
from larzeh.pickers.model_file import ModelFile, ModelSpec
from larzeh.pickers.onsets import OnsetReader
from larzeh.pickers.outputs import ROW, CurveOrder
from larzeh.pickers.peaks import PEAK_RADIUS_S, SNR_WINDOW_S, CurvePeak, PeakFinder, chosen_thresholds
from larzeh.pickers.protocol import Curves
from larzeh.pickers.windows import Network, Samples, WindowedRecord, WindowScanner
from larzeh.picks import Phase, Pick
from larzeh.waveforms.blocks import Block

_PHASES: tuple[Phase, Phase] = ("P", "S")
_EDGE_S = 0.1
_FADE_S = 2.0
_BLINDED_WEIGHT = 1e-6
# A curve that stays under this is quiet.
_QUIET_PROBABILITY = 0.25
# An earthquake has had its S once that curve has reached this.
_SURE_PROBABILITY = 0.6


@dataclass(frozen=True)
class WindowLayout:
    """Where windows lie, and how far each of their samples is trusted."""

    window: int
    hop: int
    weights: Samples
    context: int = 0
    """Samples on each side of a window that the network's filter needs; NaN where the record has ended."""
    as_seisbench: bool = False
    keep_highest: bool = False
    quiet_end: int = 0
    """An even window's last so many samples decide whether the odd one after it runs. With 0, all do."""

    @classmethod
    def of(cls, spec: ModelSpec) -> "WindowLayout":
        sizes = spec.geometry
        window, hop = sizes["window_samples"], sizes["hop_samples"]
        quiet_end = sizes.get("quiet_end_samples", 0)
        if (2 * hop if quiet_end else hop) > window:
            raise UsageError(f"{spec.name}: its windows leave data out; export it again with a shorter hop")
        if "blind_start_samples" not in sizes:
            distance = np.minimum(np.arange(1, window + 1), np.arange(window, 0, -1))
            ramp = np.minimum(distance / max(window - hop, 1), 1)
            return cls(window, hop, ramp.astype(np.float32), quiet_end=quiet_end)
        # A SeisBench model keeps SeisBench's windows, stacking and re-arming, to pick as it does there.
        weights = np.full(window, _BLINDED_WEIGHT, np.float32)
        weights[sizes["blind_start_samples"] : window - sizes.get("blind_end_samples", 0)] = 1
        return cls(
            window, hop, weights, sizes.get("context_samples", 0), True, bool(sizes.get("keep_highest"))
        )

    @property
    def reach(self) -> int:
        # A window is left out only once a further sample shows that it is not the record's last.
        return self.window + self.context + bool(self.quiet_end)


class _CurveRecord(WindowedRecord):
    """Also stacks the windows' curves, which are final up to the position `final`."""

    def __init__(
        self, block: Block, layout: WindowLayout, thresholds: Mapping[str, float], radius: int
    ) -> None:
        history = radius + round(SNR_WINDOW_S * block.rate_hz) + layout.context
        super().__init__(block, layout.window, layout.hop, layout.reach - layout.window, history)
        if layout.as_seisbench:
            self._grid = 0
        rearm = 0.5 if layout.as_seisbench else 0.0
        self.finders = [
            PeakFinder(thresholds[key], radius, valley=rearm * thresholds[key]) for key in _PHASES
        ]
        self.final, self._layout, self._first_index = 0, layout, block.first_index
        self.spare: set[int] = set()
        """The starts of the windows that may be left out."""
        self._sums = np.empty((4, 0), np.float32)  # Three weighted curves and the weights, from `final` on.

    def extend(self, samples: Samples) -> None:
        super().extend(samples)
        self._sums = np.concatenate([self._sums, np.zeros((4, samples.shape[1]), np.float32)], axis=1)

    def window(self, start: int) -> Samples:
        window, context = self._layout.window, self._layout.context
        before = min(context, start)
        samples = self.samples[:, start - before - self.kept_from :][:, : before + window + context]
        samples = padded(samples, before + window, self.rate_hz)
        missing = (context - before, before + window + context - samples.shape[1])
        return np.pad(samples, ((0, 0), missing), constant_values=np.nan) if context else samples

    def always_runs(self, start: int) -> bool:
        layout = self._layout
        is_odd = (self._first_index + start) % (2 * layout.hop) == layout.hop
        return not (layout.quiet_end and is_odd and start + layout.window < self.length)

    def add(self, start: int, curves: Samples) -> None:
        sums = self._sums[:, start - self.final :][:, : self._layout.window]
        weights = self._layout.weights[: sums.shape[1]]
        stack = np.maximum if self._layout.keep_highest else np.add
        stack(sums[:3], curves[:, : sums.shape[1]] * weights, out=sums[:3])
        stack(sums[3], weights, out=sums[3])

    def take_final(self, ended: bool) -> Samples:
        """The curves that no later window can reach."""
        count = (self.length if ended else max(self.length - self._layout.reach, 0)) - self.final
        done, self._sums = self._sums[:, :count], self._sums[:, count:]
        self.final += count
        return np.minimum(done[:3] / done[3], 1)


def padded(samples: Samples, length: int, rate_hz: float) -> Samples:
    """Samples brought to a window's length. They fade to zero, because a step would look like an onset."""
    count = samples.shape[1]
    if count >= length:
        return samples
    window = np.zeros((len(samples), length), np.float32)
    window[:, :count] = samples - samples.mean(axis=1, keepdims=True)
    fade = np.cos(np.linspace(0, np.pi / 2, round(_FADE_S * rate_hz)))[: length - count] ** 2
    window[:, count : count + len(fade)] = window[:, count - 1 : count] * fade
    return window


def _awaits_a_phase(curves: Samples, end: int) -> bool:
    """Whether a window's last `end` samples hold an arrival, or an earthquake whose S may yet come."""

    def last(name: str, least: float) -> int:
        return int(np.flatnonzero(curves[ROW[name]] >= least).max(initial=-1))

    is_lively = curves[:, -end:].max(axis=1) >= _QUIET_PROBABILITY
    if is_lively[ROW["P"]] or is_lively[ROW["S"]]:
        return True
    return is_lively[ROW["event"]] and last("P", _QUIET_PROBABILITY) >= last("S", _SURE_PROBABILITY)


class WindowedPicker(WindowScanner[_CurveRecord]):
    """A CurveSource too."""

    def __init__(
        self,
        spec: ModelSpec,
        network: Network,
        parameters: Mapping[str, Any],
        onsets: OnsetReader | None = None,
        device: Device = CPU,
    ) -> None:
        super().__init__(spec, network, device)
        self.onsets, self._layout = onsets or OnsetReader(), WindowLayout.of(spec)
        self.thresholds = chosen_thresholds(spec.name, spec.thresholds, parameters)
        self.on_curves: Callable[[Curves], None] | None = None
        self._radius = max(spec.geometry.get("peak_radius_samples", round(PEAK_RADIUS_S * self.rate_hz)), 1)
        self.delay_s = (self._layout.reach + self._radius) / self.rate_hz
        self.warm_up_s = self.delay_s + bool(self._layout.quiet_end) * self._layout.hop / self.rate_hz

    def _new_record(self, block: Block) -> _CurveRecord:
        return _CurveRecord(block, self._layout, self.thresholds, self._radius)

    def _advance(self, records: list[_CurveRecord], ended: bool) -> list[Pick]:
        due = [(record, start) for record in records for start in record.due_windows(ended)]
        found = self._curves(each for each in due if each[0].always_runs(each[1]))
        for (record, start), curves in found.items():
            if self._layout.quiet_end and not _awaits_a_phase(curves, self._layout.quiet_end):
                record.spare.add(start + self._layout.hop)
        found |= self._curves(each for each in due if each not in found and each[1] not in each[0].spare)
        # Sums are rounded, so their order must not depend on which windows came due together.
        for record, start in due:
            record.spare.discard(start)
            if (record, start) in found:
                record.add(start, found[record, start])
        return [pick for record in records for pick in self._settle(record, ended)]

    def _curves(self, due: Iterable[tuple[_CurveRecord, int]]) -> dict[tuple[_CurveRecord, int], Samples]:
        outputs = self._outputs((record, start, record.window(start)) for record, start in due)
        return {(record, start): np.fmax(curves, 0) for record, start, curves in outputs}  # NaN becomes 0.

    def _settle(self, record: _CurveRecord, ended: bool) -> list[Pick]:
        start_ns = record.time_ns(record.final)
        curves = record.take_final(ended)
        if self.on_curves and curves.size:
            self.on_curves(Curves(record.sensor, start_ns, self.rate_hz, curves))
        edge = round(_EDGE_S * self.rate_hz)
        picks = [
            self._pick(record, phase, peak)
            for phase, finder in zip(_PHASES, record.finders, strict=True)
            for peak in finder.feed(curves[ROW[phase]]) + (finder.flush() if ended else [])
            if edge <= peak.sample < record.length - edge
        ]
        return sorted(picks, key=lambda pick: pick.time_ns)

    def _pick(self, record: _CurveRecord, phase: Phase, peak: CurvePeak) -> Pick:
        needed = min(peak.sample + self._radius + self._layout.reach, record.length - 1)
        onset = peak.sample - record.kept_from
        return Pick(
            record.sensor,
            phase,
            time_ns=record.time_ns(peak.sample),
            declared_ns=record.time_ns(needed),
            model=self.name,
            probability=peak.height,
            **self.onsets.details(record.samples, onset, phase, peak.height, self.rate_hz),
        )


def from_model(file: ModelFile, parameters: Mapping[str, Any]) -> WindowedPicker:
    order = CurveOrder("window", file.spec.outputs)

    def network(windows: Samples) -> Samples:
        curves = file.run_windows("curves", windows)
        if curves.shape != (len(windows), order.count, file.spec.geometry["window_samples"]):
            raise UsageError(f"{file.path}: its curves do not match its window; export it again")
        return order(curves)

    return WindowedPicker(file.spec, network, parameters, OnsetReader(file), file.device)
