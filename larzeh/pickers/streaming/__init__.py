"""Steps the network for whichever sensors have whole frames waiting."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from larzeh.pickers.model_file import ModelFile
from larzeh.pickers.onsets import OnsetReader
from larzeh.pickers.outputs import ROW
from larzeh.pickers.peaks import chosen_thresholds
from larzeh.pickers.protocol import Curves
from larzeh.pickers.streaming.network import BoundStates, States
from larzeh.pickers.streaming.track import Samples, Timing, Track, TrackPiece
from larzeh.picks import Pick, Sensor
from larzeh.waveforms.blocks import Block

# Small enough for a step's tensors to stay in a CPU's cache. A GPU wants far more at once.
_STEP_FRAMES, _GPU_STEP_FRAMES = 2048, 1 << 17
_STEP_SENSORS, _GPU_STEP_SENSORS = 128, 4096
# A longer mirror would replay an onset backwards, and the network would take that for an S.
_MIRRORED_SAMPLES = 60
# The rows before this one come the late delay behind the samples.
_EARLY = ROW["provisional"]


class StreamPicker:
    """A Picker, a BatchPicker and a CurveSource. `announce_s` is the longest that a provisional P takes."""

    def __init__(self, file: ModelFile, parameters: Mapping[str, Any]) -> None:
        self.name, self.rate_hz = file.spec.name, file.spec.rate_hz
        self.thresholds = chosen_thresholds(self.name, file.spec.thresholds, parameters)
        self.on_curves: Callable[[Curves], None] | None = None
        self._timing = timing = Timing(file.spec)
        self._states = BoundStates(file) if file.can_keep_state else States(file)
        self.onsets = OnsetReader(file)
        self.announce_s, self.delay_s = timing.announce / self.rate_hz, timing.settle / self.rate_hz
        self.warm_up_s = timing.warm_up / self.rate_hz
        self.batch_samples = file.device.batch_samples
        self._step_frames = _GPU_STEP_FRAMES if file.device.is_gpu else _STEP_FRAMES
        self._step_sensors = _GPU_STEP_SENSORS if file.device.is_gpu else _STEP_SENSORS
        self._tracks: dict[Sensor, Track] = {}
        self._free_slots: list[int] = []
        self._samples = np.zeros((0, 3, timing.kept_samples), np.float32)
        self._curves = np.zeros((0, len(ROW), timing.kept_steps), np.float32)

    def feed(self, blocks: Sequence[Block]) -> list[Pick]:
        fed = {}
        for block in blocks:
            fed[block.sensor] = self._tracks.get(block.sensor) or self._join(block)
            fed[block.sensor].take(block.samples)
        return self._advance(list(fed.values()))

    def flush(self, sensor: Sensor) -> list[Pick]:
        return self.flush_all([sensor])

    def flush_all(self, sensors: Sequence[Sensor]) -> list[Pick]:
        tracks = [self._tracks.pop(sensor) for sensor in sensors if sensor in self._tracks]
        for track in tracks:
            self._end(track)
        order = {sensor: rank for rank, sensor in enumerate(sensors)}
        return sorted(self._advance(tracks), key=lambda pick: order[pick.sensor])

    def _end(self, track: Track) -> None:
        self._free_slots.append(track.slot)
        track.end = track.done + track.waiting.shape[1]
        if track.end < 2:
            return
        recent = np.concatenate([self._samples[track.slot], track.waiting], axis=1)
        recent = recent[:, -min(track.end, _MIRRORED_SAMPLES) :]
        # The network must be led past the end. An odd mirror keeps value and slope, so it adds no onset.
        extra = self._timing.settle + self._timing.frame
        track.take(np.pad(recent, ((0, 0), (0, extra)), "reflect", reflect_type="odd")[:, -extra:])

    def _join(self, block: Block) -> Track:
        if not self._free_slots:
            count = len(self._samples)
            self._samples, self._curves = (
                np.concatenate([each, np.zeros((count // 2 + 1, *each.shape[1:]), np.float32)])
                for each in (self._samples, self._curves)
            )
            self._free_slots = list(reversed(range(count, len(self._samples))))
        slot = self._free_slots.pop()
        self._states.reset(slot)
        self._samples[slot] = self._curves[slot] = 0
        self._tracks[block.sensor] = Track(block, slot, self._timing, self.name, self.onsets)
        return self._tracks[block.sensor]

    def _advance(self, tracks: list[Track]) -> list[Pick]:
        """Sensors with the same number of frames waiting share a batch, so none waits for another."""
        picks: list[Pick] = []
        while tracks:
            groups = defaultdict(list)
            for track in tracks:
                groups[min(track.waiting.shape[1] // self._timing.frame, self._step_frames)].append(track)
            for track in groups.pop(0, ()):
                # The caller's array may be large, or be written to again.
                track.waiting = track.waiting.copy()
            for frames, group in groups.items():
                size = min(self._step_frames // frames, self._step_sensors)
                for start in range(0, len(group), size):
                    picks += self._step(group[start : start + size], frames * self._timing.frame)
            tracks = [track for group in groups.values() for track in group if track.waiting.size]
        return picks

    def _step(self, tracks: list[Track], count: int) -> list[Pick]:
        slots, timing = [track.slot for track in tracks], self._timing
        parts = [track.next_samples(count) for track in tracks]
        waveforms = np.ascontiguousarray(np.concatenate(parts, dtype=np.float32)).reshape(-1, 3, count)
        new_curves = self._states.step(slots, waveforms)
        for row, track in enumerate(tracks):
            if track.done < timing.late_delay + timing.blind:
                values = new_curves[row]
                values[:_EARLY, : (timing.late_delay + timing.blind - track.done) // timing.step] = 0
                values[_EARLY, : max(timing.early_delay + timing.blind - track.done, 0) // timing.step] = 0
        if self.on_curves:
            for track, values in zip(tracks, new_curves[:, :_EARLY].copy(), strict=True):
                self._hand_over(track, values, self.on_curves)
        for track in tracks:
            track.done += count
        samples = np.concatenate([self._samples[slots], waveforms], axis=2)
        curves = np.concatenate([self._curves[slots], new_curves], axis=2)
        self._samples[slots], self._curves[slots] = (
            samples[:, :, count:],
            curves[:, :, count // timing.step :],
        )
        floors = np.array([self.thresholds.get(name, np.inf) for name in ROW], np.float32)
        lively = (curves[:, :, timing.behind_steps :].max(axis=2) >= floors).any(axis=1).tolist()
        return [
            pick
            for row, track in enumerate(tracks)
            if lively[row] or track.unsettled
            for pick in track.announcements(
                TrackPiece(samples[row], curves[row], track.done - count), self.thresholds
            )
        ]

    def _hand_over(self, track: Track, values: Samples, receiver: Callable[[Curves], None]) -> None:
        step, first = self._timing.step, track.done - self._timing.late_delay
        if first < 0 or track.end is not None:
            stop = None if track.end is None else max(-((first - track.end) // step), 0)
            values, first = values[:, max(-first // step, 0) : stop], max(first, 0)
        if values.size:
            receiver(Curves(track.sensor, track.time_ns(first), self.rate_hz / step, values))
