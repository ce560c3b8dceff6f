"""Holds confirmed picks until the seconds after them are in, and withdraws those that were no earthquake."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from larzeh.picks import Pick, Sensor
from larzeh.waveforms.blocks import Block

if TYPE_CHECKING:
    from larzeh.pickers.model_file import ModelFile

SURE_PROBABILITY = 0.85
_BATCH_PICKS = 16


def needed(threshold: float, probability: Any) -> Any:
    """The least answer that keeps a pick. It falls as the pick's probability rises, to 0 at a sure one."""
    return threshold * (1 - probability / SURE_PROBABILITY)


@dataclass(slots=True)
class _Record:
    """A sensor's latest samples, and its picks that wait, in the order in which they came."""

    start_ns: int
    period_ns: int
    samples: NDArray[np.float32]
    waiting: list[Pick] = field(default_factory=list)

    def onset(self, pick: Pick) -> int:
        return round((pick.time_ns - self.start_ns) / self.period_ns)

    def window(self, start: int, length: int) -> NDArray[np.float32]:
        """Beyond its ends, the record holds its first or last sample."""
        if 0 <= start <= self.samples.shape[1] - length:
            return self.samples[:, start : start + length]
        return self.samples.take(np.arange(start, start + length), axis=1, mode="clip")

    def keep_last(self, count: int) -> None:
        self.start_ns += max(self.samples.shape[1] - count, 0) * self.period_ns
        self.samples = self.samples[:, -count:].copy()


class SecondLook:
    """Each pick is judged on a fixed span around it, so how the data was cut cannot matter.

    The picker confirms a pick at most `delay_s` after its arrival. A false one is withdrawn if it was
    announced, and otherwise never given.
    """

    def __init__(self, file: "ModelFile", delay_s: float) -> None:
        self._file, self._threshold = file, file.spec.thresholds["second_look"]
        self._length, self._before = (file.spec.geometry[key] for key in ("window_samples", "onset_samples"))
        self._kept_samples = self._length + round(delay_s * file.spec.rate_hz)
        self._records: dict[Sensor, _Record] = {}

    def judged(self, picks: Sequence[Pick], blocks: Sequence[Block], ended: Sequence[Sensor]) -> list[Pick]:
        """Take a picker's answer to some blocks or to the end of some records, and give what is settled."""
        for block in blocks:
            if record := self._records.get(block.sensor):
                record.samples = np.concatenate([record.samples, block.samples], axis=1)
            else:
                self._records[block.sensor] = _Record(block.start_ns, block.period_ns, block.samples)
        said = [pick for pick in picks if pick.status != "confirmed"]
        for pick in (pick for pick in picks if pick.status == "confirmed"):
            self._records[pick.sensor].waiting.append(pick)
        fed = dict.fromkeys(block.sensor for block in blocks)
        due = [pick for sensor in fed for pick in self._due(self._records[sensor])]
        ended = [sensor for sensor in ended if sensor in self._records]
        due += [pick for sensor in ended for pick in self._records[sensor].waiting]
        doubted = [pick for pick in due if (pick.probability or 0) < SURE_PROBABILITY]
        batches = (doubted[at : at + _BATCH_PICKS] for at in range(0, len(doubted), _BATCH_PICKS))
        false = {pick for batch in batches for pick in self._false(batch)}
        for sensor in fed:
            self._records[sensor].keep_last(self._kept_samples)
        for sensor in ended:
            del self._records[sensor]
        said += [
            replace(pick, status="withdrawn")
            for pick in doubted
            if pick in false and pick.announced_ns is not None
        ]
        return said + [pick for pick in due if pick not in false]

    def _due(self, record: _Record) -> list[Pick]:
        latest, due = record.samples.shape[1] - (self._length - self._before), []
        while record.waiting and record.onset(record.waiting[0]) <= latest:
            due.append(record.waiting.pop(0))
        return due

    def _false(self, picks: Sequence[Pick]) -> list[Pick]:
        windows = np.empty((len(picks), 3, self._length), np.float32)
        for window, pick in zip(windows, picks, strict=True):
            record = self._records[pick.sensor]
            window[:] = record.window(record.onset(pick) - self._before, self._length)
        answers = self._file.run(["probability"], {"waveforms": windows})[0].tolist()
        return [
            pick
            for pick, answer in zip(picks, answers, strict=True)
            if answer[pick.phase == "S"] < needed(self._threshold, pick.probability or 0)
        ]
