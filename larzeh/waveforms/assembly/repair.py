"""Repairs one channel: removes spikes and steps, bridges short faults, and cuts long ones out.

Each verdict rests on a fixed number of samples either side, so packets cannot change it. A sample is
held back only while it is a suspect.
"""

from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from larzeh.errors import InputError
from larzeh.times import NS
from larzeh.waveforms.assembly import faults
from larzeh.waveforms.assembly.dither import CoarseInterval
from larzeh.waveforms.assembly.faults import CALM_SAMPLES, JUMP, LOOK_BACK, Samples
from larzeh.waveforms.assembly.ordering import Clock
from larzeh.waveforms.settings import AssemblySettings
from larzeh.waveforms.summary import ChannelSummary

_START_SAMPLES = 2 * LOOK_BACK
_TEXTURE_SAMPLES = 64
_SLOPE_SAMPLES = 10
_WIDEST_SPIKE_S = 0.03
_STRAIGHT_BRIDGE_S = 0.05
_FILLER_CONTEXT_S = 10.0
_LEVEL_HISTORY_S = 2.0
# How long equal samples pass for ground motion: straight out of noise, at a rail, and under heavy clipping.
# On a digitiser whose noise is under one count, they always do.
_SUDDEN_PLATEAU_S, _CLIPPED_PLATEAU_S, _COARSE_PLATEAU_S = 0.5, 3.0, 30.0
# A channel counts as coarse for this long after it was last flat.
_STAYS_COARSE_NS = 30 * NS


class Quiet(NamedTuple):
    """A channel held the value `level` for this long, since its noise is under one count."""

    seconds: float
    level: float
    count_size: float = 0.0


class RepairedPiece(NamedTuple):
    start_ns: int | None
    """Set when the piece starts a segment."""
    samples: Samples
    shift: float = 0.0
    """How far the recorder's offset has moved since the piece before."""
    quiet: Quiet | None = None
    """Set when the segment starts with the first motion of a channel that was flat."""


class MaskedInterval(NamedTuple):
    """Times at which a pick would be an artefact of the fault that began at `fault_ns`."""

    start_ns: int
    end_ns: int
    fault_ns: int
    row: int | None = None
    """The row of the block that has the fault, or None for all."""


@dataclass(slots=True)
class Findings:
    """What the repair of a sensor's channels has found."""

    masks: list[MaskedInterval] = field(default_factory=list)
    coarse: list[CoarseInterval] = field(default_factory=list)


class Repairer:
    """Turns the samples of one clock into continuous segments, and adds their faults to `findings`."""

    def __init__(
        self,
        clock: Clock,
        settings: AssemblySettings,
        statistics: ChannelSummary,
        findings: Findings,
        row: int,
    ) -> None:
        self._row, self._settings, self._heard_hz = row, settings, clock.rate_hz / settings.time_scale
        self.clock, self.running = clock, False
        self._filler, self._statistics, self._findings = settings.filler, statistics, findings
        self._max_gap = round(settings.max_gap_s * clock.rate_hz)
        self.widest = max(1, int(_WIDEST_SPIKE_S * self._heard_hz))
        self._context = self._count(_FILLER_CONTEXT_S) if self._filler else _SLOPE_SAMPLES
        longest = max(self._max_gap, self._context, self._count(_LEVEL_HISTORY_S), _TEXTURE_SAMPLES)
        self._history = longest + LOOK_BACK
        self.samples: Samples = np.empty(0)
        """The last that were judged, and those that await a verdict."""
        self._origin = 0  # The clock's index of `samples[0]`.
        self._floor = 0  # Where in `samples` the segment begins.
        self.judged = 0  # Where in `samples` those that await a verdict begin.
        self._pieces: list[RepairedPiece] = []
        self._open: tuple[int, int | None, float] = 0, None, 0.0  # The next piece's index, start and shift.
        self._quiet: Quiet | None = None  # What came before the next piece.
        self._dead_value = np.nan
        self._flat_since: int | None = None  # The clock's index, unless the flat samples are a known fault.
        self._count_size = 0.0  # One count, if the channel's noise is under it.
        self._finest_step = 0.0  # At the segment's start. One count is no more than this.
        self._coarse: CoarseInterval | None = None
        self._plateau_reached = self._plateau_limit = -1
        self._plateau_is_coarse = False

    @property
    def judged_ns(self) -> int:
        return self.clock.time_ns(self._origin + self.judged)

    def end(self) -> list[RepairedPiece]:
        """Settle everything, as a long gap would."""
        if self.running and self.judged == len(self.samples):  # Nothing is in doubt, as at most gaps.
            self.running = False
            self._mask(self.judged, self.judged)
            return []
        gap = np.full(self._max_gap + self._context + _START_SAMPLES, np.nan)
        samples = np.concatenate((self.samples, gap))
        return self.repair(samples, faults.suspects(samples).tolist())

    def accept(self, samples: Samples) -> Samples:
        """Take its own samples with new ones after them. None is a suspect, so give the new ones."""
        sound = samples[self.judged :]
        self.samples = kept = samples[-self._history :].copy()
        self.judged = len(kept)
        self._origin += len(samples) - self.judged
        return sound

    def repair(self, samples: Samples, suspects: list[int]) -> list[RepairedPiece]:
        """Take its own samples with new ones after them, and mend them in place."""
        self.samples, self._open = samples, (self.judged, None, 0.0)
        with np.errstate(all="ignore"):
            while True:
                if not self.running:
                    if not self._find_start():
                        break
                    first = self.judged - LOOK_BACK
                    self._open = first, self.clock.time_ns(self._origin + first), 0.0
                self._follow_segment(suspects)
                self._close_piece(self.judged)
                if self.running:
                    break
        if self.running:
            keep_from = max(self.judged - self._history, self._floor)
        else:
            keep_from = max(self.judged - _TEXTURE_SAMPLES, 0)
        self.samples = samples[keep_from:].copy()
        self._origin += keep_from
        self.judged -= keep_from
        self._floor = 0
        pieces, self._pieces = self._pieces, []
        return pieces

    def _close_piece(self, stop: int) -> None:
        first, start_ns, shift = self._open
        if stop > first:
            self._pieces.append(RepairedPiece(start_ns, self.samples[first:stop].copy(), shift, self._quiet))
            self._quiet = None

    def _move_level(self, index: int, shift: float) -> None:
        """Take a new offset out from `index` on. Left in, it would ring in a picker's filters."""
        self._close_piece(index)
        self._open = index, None, shift
        self._before(index, self._history)[:] += shift
        self._statistics.steps += 1

    def _find_start(self) -> bool:
        """Move to the first samples that are neither missing, flat nor wild beside those that follow."""
        samples = self.samples
        while self.judged < len(samples):
            self.judged = first = faults.next_other(samples, self.judged, len(samples), self._dead_value)
            head = samples[first : first + _START_SAMPLES]
            if len(head) < _START_SAMPLES:
                return False
            level, flat_since = self._dead_value, self._flat_since
            self._dead_value, self._flat_since = np.nan, None
            if not (numbers := faults.is_number(head)).all():
                self.judged += int(numbers.argmin())
                continue
            flat = 0 if flat_since is None else self._flat_before(first, level)
            if flat_since is not None and flat >= LOOK_BACK:
                changes = np.flatnonzero(np.diff(head, prepend=level))
                if len(changes) <= 2:  # A lone spike or step does not show that the channel is live.
                    head[:] = self._dead_value = head[-1]
                    self._flat_since = flat_since
                    continue
                if faults.is_first_motion(level, head):
                    self._count_size = self._finest_step = faults.finest_step(np.append(level, head))
                    flat_s = (self._origin + first - flat_since) / self.clock.rate_hz
                    self._quiet = Quiet(flat_s, level, self._count_size)
                    self._note_coarse(first, first)
                    self.running, self._floor, self.judged = True, first - flat, first + LOOK_BACK
                    return True
            steps = faults.step_sizes(head)
            wild = (steps[:LOOK_BACK] > JUMP * steps[LOOK_BACK:].max()).nonzero()[0]
            if not steps[: LOOK_BACK - 1].any():
                self._dead_value, self._flat_since = head[0], self._origin + first
            elif len(wild) and (steps[LOOK_BACK:].any() or np.count_nonzero(steps) > 4):
                self.judged += int(wild[-1]) + 1
            else:
                self._finest_step = faults.finest_step(head)
                self._count_size = faults.step_size(head) if faults.is_coarse(head) else 0.0
                self._note_coarse(first, first)
                self.running, self._floor, self.judged = True, first, first + LOOK_BACK
                return True
        return False

    def _flat_before(self, index: int, level: float) -> int:
        """Count the samples at that level just before an index, as far back as a texture is judged."""
        before = self.samples[max(index - _TEXTURE_SAMPLES, 0) : index][::-1]
        return faults.run_length(before) if len(before) and before[0] == level else 0

    def _follow_segment(self, suspects: list[int]) -> None:
        """Judge suspects in turn, until the samples or the segment end, or a verdict needs more samples."""
        while self.running:
            rank = bisect_left(suspects, self.judged)
            if rank == len(suspects):
                self.judged = len(self.samples)
                return
            self.judged = index = suspects[rank]
            repaired = self._judge(index)
            if self.judged == index:
                return
            if repaired:  # The next samples were screened against the fault.
                first = self.judged - LOOK_BACK
                again = faults.suspects(self.samples[first : self.judged + LOOK_BACK]) + first
                stop = bisect_left(suspects, self.judged + LOOK_BACK)
                suspects[rank:stop] = again.tolist()

    def _judge(self, index: int) -> bool:
        """Move past a suspect if its verdict can be given, and say whether samples were replaced."""
        value = self.samples[index]
        if not abs(value) < faults.LARGEST:
            return self._bridge(index)
        if value == self.samples[index - 1]:
            return self._judge_plateau(index)
        if self._plateau_reached == self._origin + index and not self._plateau_is_coarse:
            self._plateau_reached = -1
            self._mask(index, index)
        return self._judge_jump(index)

    def _judge_plateau(self, index: int) -> bool:
        if self._plateau_reached != self._origin + index:
            first = index - LOOK_BACK + 1
            self._plateau_is_coarse = self._is_coarse(first + 1)
            clipped = faults.is_at_rail(
                self.samples[index], self._before(first + 1, self._count(_LEVEL_HISTORY_S))
            )
            passes_s = _COARSE_PLATEAU_S if self._plateau_is_coarse else _CLIPPED_PLATEAU_S if clipped else 0
            self._plateau_limit = self._origin + first + self._count(passes_s)
            step = faults.step_size(self._before(first + 1, _TEXTURE_SAMPLES))
            # Heavy clipping also keeps to a few levels, but they are far apart.
            self._count_size = step if self._plateau_is_coarse and step < 1.5 * self._finest_step else 0.0
        limit = len(self.samples) if self._count_size else self._plateau_limit - self._origin
        if index >= limit:
            return self._bridge(index)
        self.judged = index + faults.run_length(self.samples[index:limit])
        self._plateau_reached = self._origin + self.judged
        self._note_coarse(index, self.judged)
        return False

    def _note_coarse(self, first: int, stop: int) -> None:
        if not self._count_size:
            return
        start_ns = self.clock.time_ns(self._origin + first)
        end_ns = self.clock.time_ns(self._origin + stop) + _STAYS_COARSE_NS
        if self._coarse and start_ns < self._coarse.end_ns:
            self._coarse.end_ns = end_ns
        else:
            self._coarse = CoarseInterval(start_ns, end_ns, self._count_size)
            self._findings.coarse.append(self._coarse)

    def _judge_jump(self, index: int) -> bool:
        """An earthquake goes on shaking. A spike, a step or a filled gap does not."""
        samples = self.samples
        usual = float(faults.step_sizes(samples[index - LOOK_BACK : index]).max()) or self._count_size
        if usual == 0 or (self._count_size and abs(samples[index] - samples[index - 1]) <= JUMP * usual):
            self.judged += 1
            return False
        longest = 3 if samples[index] == 0 else max(3, self._count(_SUDDEN_PLATEAU_S))
        is_held = index + 1 < len(samples) and samples[index + 1] == samples[index]
        level = faults.run_length(samples[index : index + longest]) if is_held else 1
        if level > 1 and samples[index] != 0 and self._is_coarse(index):
            self.judged += 1
            return False
        if level == longest:
            return self._bridge(index)
        widths = sorted({*range(1, self.widest + 1), level})
        around = samples[index - 1 : index + widths[-1] + CALM_SAMPLES]
        if len(around) < 1 + widths[-1] + CALM_SAMPLES:
            return False
        self.judged += 1
        if width := next((each for each in widths if faults.is_spike(around, each, usual)), 0):
            samples[index : index + width] = faults.line(around[0], around[width + 1], width)
            self.judged = index + width
            self._statistics.spikes += 1
        elif level <= 3 and faults.is_step(around, usual):
            self._mask(index, index)
            self._move_level(index, around[1] - around[0])
            return True
        return bool(width)

    def _bridge(self, index: int) -> bool:
        samples, limit = self.samples, index + self._max_gap + 1
        end, dead_value = index, samples[index]
        while True:
            end = faults.next_other(samples, end, min(limit, len(samples)), dead_value)
            if end == limit:
                self.running, self._dead_value = False, dead_value
                self._mask(index, index)
                return False
            after = samples[end : end + self._context]
            if len(after) < self._context:
                return False
            if not after[0] == after[1] == after[2] == after[3] or self._is_coarse(index):
                break
            dead_value = after[0]
        if not (numbers := faults.is_number(after)).all():
            after = after[: numbers.argmin()]
        if shift := faults.level_shift(
            self._before(index, self._count(_LEVEL_HISTORY_S)), after[:_SLOPE_SAMPLES]
        ):
            self._mask(index, end)
            self._move_level(index, shift)
        samples[index:end] = self._fill(index, end - index, after)
        self.judged = end
        self._statistics.bridged += 1
        self._statistics.bridged_s += (end - index) / self.clock.rate_hz
        return True

    def _fill(self, index: int, count: int, after: Samples) -> Samples:
        is_brief = count <= max(1, _STRAIGHT_BRIDGE_S * self._heard_hz)
        if self._filler or not is_brief or self._shifts(index, after[0], count):
            self._mask(index, index + count)
        if self._filler:
            before = self._before(index, self._context)
            gappy = np.concatenate((before, np.full(count, np.nan), after))
            with suppress(InputError):  # Too little beside the gap to learn from.
                fill = self._filler(gappy, self.clock.rate_hz)[len(before) : -len(after)].astype(np.float64)
                if faults.is_number(fill).all():
                    return fill
        if is_brief:
            return faults.line(self.samples[index - 1], after[0], count)
        return faults.mirrored(self._before(index, count + 2), after[:_SLOPE_SAMPLES], count)

    def _shifts(self, index: int, next_value: float, count: int) -> bool:
        before = self.samples[index - LOOK_BACK : index]
        return bool(abs(next_value - before[-1]) > JUMP * (count + 1) * faults.step_sizes(before).max())

    def _mask(self, first: int, stop: int) -> None:
        fault_ns, end_ns = self.clock.time_ns(self._origin + first), self.clock.time_ns(self._origin + stop)
        self._findings.masks.append(
            MaskedInterval(*self._settings.masked_ns(fault_ns, end_ns), fault_ns, self._row)
        )

    def _is_coarse(self, index: int) -> bool:
        return faults.is_coarse(self._before(index, _TEXTURE_SAMPLES))

    def _before(self, index: int, count: int) -> Samples:
        return self.samples[max(self._floor, index - count) : index]

    def _count(self, seconds: float) -> int:
        return round(seconds * self._heard_hz)


def screen(repairers: list[Repairer], samples: Samples, bounds: list[int]) -> dict[int, list[int]]:
    """Give the suspects that need a verdict, by the rank of their repairer and as indices of its samples.

    Those of all repairers lie end to end between `bounds`, as a NumPy call costs as much as 1,000 samples.
    """
    found, starts = faults.suspects(samples), np.array(bounds)
    ranks = starts.searchsorted(found, "right") - 1
    indices = found - starts[ranks]
    is_open = indices >= np.array([repairer.judged for repairer in repairers])[ranks]
    if not is_open.any():
        return {}
    widths = np.array([repairer.widest for repairer in repairers])
    with np.errstate(all="ignore"):
        for widest in set(widths.tolist()):
            each = (is_open & (widths[ranks] == widest)).nonzero()[0]
            is_open[each] = ~faults.is_ground_motion(samples, found[each], starts[ranks[each] + 1], widest)
    indices, ranks = indices[is_open], ranks[is_open]
    return {rank: indices[ranks == rank].tolist() for rank in np.bincount(ranks).nonzero()[0].tolist()}
