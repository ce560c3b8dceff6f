"""Puts one sensor's channels side by side, as three-component blocks."""

import math
from collections import deque
from collections.abc import Collection, Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.picks import Sensor
from larzeh.times import NS
from larzeh.waveforms.assembly.channel_buffer import STEP_SAMPLES, ChannelBuffer, Segment
from larzeh.waveforms.assembly.dither import count_sizes, dither
from larzeh.waveforms.assembly.history import BlockHistory
from larzeh.waveforms.assembly.repair import Findings, MaskedInterval
from larzeh.waveforms.blocks import Block
from larzeh.waveforms.settings import AssemblySettings, record_s
from larzeh.waveforms.summary import ChannelSummary, SensorSummary

_PLAUSIBLE_NS = 60 * NS
_MASKS_KEPT_NS = 600 * NS
_LONGEST_BLOCK = 2 * STEP_SAMPLES
# The flat samples before a first motion that a picker is given. It outlasts every picker's warm-up.
_QUIET_LEAD_S = 60.0
# A component is in step if it is this little behind, or if its next packet should end this near the leader.
_BEHIND_S, _DUE_S = 0.15, 0.25
# A component is overdue once it is this many of its longest packets behind.
_OVERDUE_PACKETS = 1.5
# A fault is a live node's problem for this long after it happened, and a flat channel after this long.
_PROBLEM_NS = 600 * NS
_queue_of = attrgetter("sequencer.queue")


class End(NamedTuple):
    """The sensor's segment is over: its next block, if any, starts a new one."""

    sensor: Sensor


class Lead(NamedTuple):
    """The segments, by row, that are ahead of the blocks. They can be read from `first` up to `stop`."""

    segments: dict[int, Segment]
    first: int
    stop: int


class Aligner:
    """Makes one sensor's blocks. Its segment lasts while that of any component does.

    A component that stops holds its last value, and goes on from there when it returns.
    """

    def __init__(
        self, sensor: Sensor, rate_hz: float, settings: AssemblySettings, statistics: SensorSummary
    ) -> None:
        self.sensor, self.statistics = sensor, statistics
        self.buffers: dict[int, ChannelBuffer] = {}
        self.components: dict[int, str] = {}
        self.spare: dict[str, str] = {}
        """The codes of components for which no row was free."""
        self._findings = Findings()
        self.masks, self._coarse = self._findings.masks, self._findings.coarse
        self.heard_ns: int | None = None
        self.wait_ns = round(settings.wait_s(0.0) * NS)
        """How far a component may fall behind the others before they go on without it."""
        self._rate_hz, self._period_ns, self._settings = rate_hz, round(NS / rate_hz), settings
        self._history = BlockHistory(round(settings.history_s * rate_hz))
        self._longest_samples = 0
        self._resumed_ns = 0
        self._late_ns: int | None = None  # Components that are not heard up to here are no longer waited for.
        self._heard_before: deque[tuple[int, int]] = deque(maxlen=1000)
        self._has_all_buffers = False
        self._cursor: int | None = None
        self._segment_start: int | None = None
        self._gap_start: int | None = None
        self._members: dict[int, Segment] = {}
        self._last_block = np.zeros((3, 1), np.float32)

    def add_buffer(self, row: int, component: str, code: str, sign: int) -> ChannelBuffer:
        statistics = self.statistics.channels.setdefault(code, ChannelSummary())
        buffer = ChannelBuffer(code, row, sign, self._rate_hz, self._settings, statistics, self._findings)
        self.buffers[row], self.components[row] = buffer, component
        self._has_all_buffers |= len(self.buffers) == 3
        return buffer

    @property
    def picked_ns(self) -> int | None:
        return None if self._cursor is None else (self._cursor - 1) * self._period_ns

    @property
    def searched_ns(self) -> tuple[int, int] | None:
        """The first and last sample of the latest segment."""
        if self._segment_start is None or self._cursor is None:
            return None
        return self._segment_start * self._period_ns, (self._cursor - 1) * self._period_ns

    @property
    def delay_ns(self) -> int:
        return max(buffer.delay_ns for buffer in self.buffers.values())

    @property
    def fed_ns(self) -> int | None:
        """The last sample received, counting those held for a missing record if their time is credible."""
        held = [packet.last_ns for buffer in self.buffers.values() for _, _, packet in buffer.sequencer.held]
        if self.heard_ns is None:
            return max(held, default=None)
        return max([self.heard_ns, *(time_ns for time_ns in held if time_ns < self.heard_ns + _PLAUSIBLE_NS)])

    def is_masked(self, time_ns: int, declared_ns: int, rows: Collection[int] | None = None) -> bool:
        """Say whether a pick may be a fault's work. `rows` names those of a `Lead`, if it came from one."""
        # A pick declared before the fault began cannot be its work, whenever the packets brought it.
        faulty = {
            mask.row
            for mask in self.masks
            if mask.start_ns <= time_ns <= mask.end_ns and mask.fault_ns <= max(time_ns, declared_ns)
        }
        if not faulty or None in faulty:
            return bool(faulty)
        if rows is not None:
            return not faulty.isdisjoint(rows)
        onset, known = time_ns // self._period_ns, declared_ns // self._period_ns
        rate_hz = self._rate_hz / self._settings.time_scale
        return not any(self._history.has_onset(row, onset, known, rate_hz) for row in {0, 1, 2} - faulty)

    def steps_back_to(self, time_ns: int) -> bool:
        """Say whether data this old is an earlier record never seen, or shows the newest had a wrong time."""
        if self.heard_ns is None or time_ns > self._resumed_ns - max(self.wait_ns, _PLAUSIBLE_NS):
            return False
        if self._settings.live and self.heard_ns - self._resumed_ns > _PLAUSIBLE_NS:
            return False
        return not any(start_ns <= time_ns <= last_ns for start_ns, last_ns in self._heard_before)

    def listen(self, final: bool) -> None:
        """Note how far the sensor has been heard, and stop holding records of components that fell behind."""
        self._note_heard()
        for buffer in self.buffers.values():
            if buffer.sequencer.held and (final or buffer.sequencer.is_behind(self._late_ns)):
                buffer.sequencer.release()
                self._note_heard()

    def _note_heard(self) -> None:
        heard_ns = self.heard_ns
        resumed = []
        for buffer in self.buffers.values():
            sequencer = buffer.sequencer
            if sequencer.heard_ns is not None and (heard_ns is None or sequencer.heard_ns > heard_ns):
                heard_ns = sequencer.heard_ns
            if sequencer.resumed_ns is not None:
                resumed.append(sequencer.resumed_ns)
                sequencer.resumed_ns = None
            elif sequencer.longest_samples <= self._longest_samples:
                continue
            self._longest_samples = max(self._longest_samples, sequencer.longest_samples)
            wait_s = self._settings.wait_s(record_s(sequencer.rate_hz, sequencer.longest_samples))
            self.wait_ns = max(self.wait_ns, round(wait_s * NS))
        # After an outage of the whole sensor, the wait for each component starts again.
        if resumed and (self.heard_ns is None or min(resumed) > self.heard_ns):
            if self.heard_ns is not None:
                self._heard_before.append((self._resumed_ns, self.heard_ns))
            self._resumed_ns = min(resumed)
        self.heard_ns = heard_ns
        if heard_ns is not None:
            late_ns = heard_ns - self.wait_ns
            self._late_ns = late_ns if late_ns > self._resumed_ns else None

    def due_buffers(self) -> list[ChannelBuffer]:
        """Give those with samples queued, less any far ahead, whose segments would only pile up."""
        due = [buffer for buffer in self.buffers.values() if buffer.sequencer.queue]
        for buffer in due:
            if buffer.segments and buffer.segments[-1].stop - buffer.segments[0].start > STEP_SAMPLES:
                slowest = min(-math.inf if each.settled is None else each.settled for each in due)
                return [each for each in due if each.settled is None or each.settled < slowest + STEP_SAMPLES]
        return due

    def has_queue(self) -> bool:
        return any(map(_queue_of, self.buffers.values()))

    def has_room_after_gap(self) -> bool:
        """Say whether samples are still queued though less than a step's worth is ready."""
        segments = (segment for buffer in self.buffers.values() for segment in buffer.segments)
        return self.has_queue() and 0 < sum(each.stop - each.start + 1 for each in segments) < STEP_SAMPLES

    def drain(self, final: bool) -> list[Block | End]:
        """Give the blocks and ends that are now certain."""
        limit = self._limit(final)
        items: list[Block | End] = []
        while self._cursor is None or self._cursor < limit:
            present, next_start = self._segments_at_cursor()
            if present:
                if present != self._members:
                    items += self._admit(present)
                items.append(self._block(present, limit if limit < next_start else next_start))
                continue
            if self._members:
                items.append(End(self.sensor))
                self._members = {}
            if next_start >= limit:
                break
            self._gap_start, self._cursor = self._cursor, int(next_start)
        return items

    def forget_old(self) -> None:
        """Drop the samples and masks that no pick can need, once the picker has had the blocks."""
        if self._cursor is None:
            return
        self._history.trim(self._cursor)
        picked_ns = self._cursor * self._period_ns
        if self._coarse:
            self._coarse[:] = [each for each in self._coarse if each.end_ns > picked_ns]
        if self.masks and self.masks[0].end_ns <= picked_ns - _MASKS_KEPT_NS:
            self.masks[:] = [mask for mask in self.masks if mask.end_ns > picked_ns - _MASKS_KEPT_NS]

    def _limit(self, final: bool) -> float:
        """Give the index before which every component that is still waited for has settled."""
        if self._late_ns is not None:
            self._has_all_buffers = True
        limit = math.inf if self._has_all_buffers or final else -math.inf
        for buffer in self.buffers.values():
            if not buffer.sequencer.queue and (final or buffer.sequencer.is_behind(self._late_ns)):
                if not buffer.closed:
                    buffer.close()
            elif buffer.settled is None:
                limit = -math.inf
            elif buffer.settled < limit:
                limit = buffer.settled
        return limit

    def _segments_at_cursor(self) -> tuple[dict[int, Segment], float]:
        """Give the segments that have a sample at the cursor, by row, and where the next other one starts."""
        present, next_start, cursor = {}, math.inf, self._cursor
        for row, buffer in self.buffers.items():
            segments = buffer.segments
            while segments:
                segment = segments[0]
                if cursor is not None and segment.start < cursor and segment.parts:
                    segment.take(min(cursor, segment.stop) - segment.start)
                if segment.parts:
                    if segment.start == cursor:
                        present[row] = segment
                    elif segment.start < next_start:
                        next_start = segment.start
                    break
                if len(segments) == 1:  # It may yet grow.
                    break
                segments.popleft()
        return present, next_start

    def _admit(self, present: dict[int, Segment]) -> Iterator[Block | End]:
        """Make these the components of the blocks, in a new segment unless one of them goes on."""
        cursor = self._cursor
        assert cursor is not None
        joining = {row: segment for row, segment in present.items() if segment.joined is None}
        for segment in joining.values():
            segment.joined = cursor
        if len(joining) < len(present):
            for row, segment in joining.items():
                segment.shift = float(self._last_block[row, -1])
                if not _quiet_before(segment):
                    segment.shift -= float(np.float32(segment.waiting()[0]))
                    self._mask_edge(cursor, row)
        else:
            if self._members:
                yield End(self.sensor)
                self._gap_start = cursor
            quiet = min(max(map(_quiet_before, present.values())), round(_QUIET_LEAD_S * self._rate_hz))
            quiet = quiet if self._gap_start is None else min(quiet, cursor - self._gap_start)
            self._cursor = self._segment_start = cursor - quiet
            self._last_block = np.zeros((3, 1), np.float32)
            self._mask_edge(self._cursor, None)
            for row, segment in present.items():
                if quiet and not _quiet_before(segment):
                    self._mask_edge(cursor, row)
            if quiet:
                yield self._block({}, cursor, max(segment.count_size for segment in present.values()))
        self._members = present

    def _mask_edge(self, index: int, row: int | None) -> None:
        edge_ns = index * self._period_ns
        self.masks.append(MaskedInterval(*self._settings.masked_ns(edge_ns, edge_ns), edge_ns, row))

    def _block(self, present: dict[int, Segment], stop: float, count_size: float = 0.0) -> Block:
        cursor = self._cursor
        assert cursor is not None
        assert self._segment_start is not None
        for segment in present.values():
            if segment.stop < stop:
                stop = segment.stop
        count = min(int(stop) - cursor, _LONGEST_BLOCK)
        samples = np.empty((3, count), np.float32)
        if len(present) < 3:
            samples[:] = self._last_block[:, -1:]
        for row, segment in present.items():
            samples[row] = segment.take(count)
            if segment.shift:
                samples[row] += segment.shift
        self._last_block = samples if count < 1024 else samples[:, -1:].copy()
        if self._coarse:
            sizes = count_size or count_sizes(self._coarse, cursor, cursor + count, self._period_ns)
            rows = np.array([[row in self.buffers] for row in range(3)])
            samples = samples + dither(cursor, cursor + count) * sizes * rows
        self._history.blocks.append((cursor, samples))
        self._cursor = cursor + count
        statistics = self.statistics
        statistics.picked_s += count / self._rate_hz
        statistics.longest_s = max(statistics.longest_s, (self._cursor - self._segment_start) / self._rate_hz)
        return Block(self.sensor, cursor * self._period_ns, self._rate_hz, samples)

    def lead(self) -> Lead | None:
        """Give the vertical if it has gone ahead of the blocks, or the horizontals if the vertical fails.

        It gives None while the components that are behind should come at any moment.
        """
        for buffer in self.buffers.values():
            if buffer.segments and buffer.segments[-1].parts:
                break
        else:
            return None
        vertical = self.buffers.get(0)
        if vertical and self._is_current(vertical):
            leaders = {0: vertical}
        elif vertical.settled is not None if vertical else self._has_all_buffers:
            leaders = {row: buffer for row, buffer in self.buffers.items() if self._is_current(buffer)}
        else:
            return None
        segments = {row: buffer.segments[-1] for row, buffer in leaders.items()}
        if not segments or not all(segment.parts for segment in segments.values()):
            return None
        stop = min(segment.stop for segment in segments.values())
        heard_ns = min(buffer.sequencer.heard_ns or 0 for buffer in leaders.values())
        if self._has_all_buffers and all(self._keeps_up(b, stop, heard_ns) for b in self.buffers.values()):
            return None
        first = max(map(self._first_readable, segments.values()))
        return Lead(segments, first, stop) if first < stop else None

    def read(self, lead: Lead, first: int) -> NDArray[np.float32]:
        """Give a lead's samples from the index `first` on, with zeros in the other rows."""
        samples = np.zeros((3, lead.stop - first), np.float32)
        for row, segment in lead.segments.items():
            if (low := max(first, segment.start)) < lead.stop:
                waiting = segment.waiting()
                samples[row, low - first :] = waiting[low - segment.start : lead.stop - segment.start]
            if self._coarse:
                sizes = count_sizes(self._coarse, first, lead.stop, self._period_ns)
                sizes[: max(segment.first - first, 0)] = segment.count_size
                samples[row] += dither(first, lead.stop)[row] * sizes
            if segment.joined is not None and (low := max(first, segment.joined)) < segment.start:
                past = self._history.read(low, segment.start)[row] - np.float32(segment.shift)
                samples[row, low - first : segment.start - first] = past
        return samples

    def _first_readable(self, segment: Segment) -> int:
        first = segment.start if segment.joined is None else segment.joined
        return max(first - segment.quiet * (first == segment.first), segment.start - self._history.keep)

    def _is_current(self, buffer: ChannelBuffer) -> bool:
        sequencer = buffer.sequencer
        if not buffer.running or sequencer.heard_ns is None or self.heard_ns is None:
            return False
        overdue_s = _OVERDUE_PACKETS * sequencer.longest_samples / sequencer.rate_hz + _DUE_S
        return self.heard_ns - sequencer.heard_ns <= overdue_s * NS

    def _keeps_up(self, buffer: ChannelBuffer, stop: int, heard_ns: int) -> bool:
        if buffer.closed or (
            buffer.settled is not None and stop - buffer.settled <= _BEHIND_S * self._rate_hz
        ):
            return True
        due_ns = buffer.sequencer.next_due_ns
        return due_ns is not None and abs(due_ns - heard_ns) <= _DUE_S * NS

    def problems(self) -> Iterator[str]:
        """Say what is wrong with each channel now."""
        for buffer in list(self.buffers.values()):
            conflict_ns = buffer.sequencer.conflict_ns
            if buffer.running and conflict_ns is None:
                continue
            name, now_ns = ".".join((*self.sensor[:3], buffer.code)), self.heard_ns or 0
            if buffer.closed:
                behind = f"stopped, or over {self.wait_ns / NS:.0f} s behind its sensor's other channels"
                yield f"{name}: {behind}, which are picked without it; check its link"
            elif not buffer.running and now_ns - max(self._resumed_ns, self._stop_ns(buffer)) > _PROBLEM_NS:
                yield f"{name}: flat or not numbers for over {_PROBLEM_NS // NS} s; check the sensor"
            if conflict_ns is not None and now_ns - conflict_ns < _PROBLEM_NS:
                yield f"{name}: records overlap with different samples; check its clock and its sources"

    def _stop_ns(self, buffer: ChannelBuffer) -> int:
        return max((segment.stop for segment in list(buffer.segments)), default=0) * self._period_ns


def _quiet_before(segment: Segment) -> int:
    """Count the flat samples just before the next one of a segment."""
    return segment.quiet if segment.start == segment.first else 0
