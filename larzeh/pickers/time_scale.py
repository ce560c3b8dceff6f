"""Slows the data for a picker, so that the brief events of mines and glaciers look like earthquakes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

from larzeh.pickers.protocol import BatchPicker, Curves, CurveSource, Picker
from larzeh.picks import Pick, Sensor
from larzeh.times import NS
from larzeh.waveforms.blocks import Block

TIME_SCALE = "time_scale"
_MAX_SCALE = 200


def with_time_scale(make: Callable[[dict[str, Any]], Picker], parameters: Mapping[str, Any]) -> Picker:
    """The picker that `make` gives for the other parameters, slowed if they have a `time_scale`."""
    others = dict(parameters)
    if TIME_SCALE not in others:
        return make(others)
    from larzeh.tables.schema import Number, between, parse_options

    types = {TIME_SCALE: Annotated[Number, between(1, _MAX_SCALE)]}
    scale = parse_options(types, {TIME_SCALE: others.pop(TIME_SCALE)}, "picker")[TIME_SCALE]
    return SlowedPicker(make(others), scale)


class SlowedPicker:
    """Takes samples at `time_scale` times a picker's rate as if they were at that rate."""

    def __init__(self, picker: Picker, time_scale: float) -> None:
        self._picker, self._slow_ns = picker, round(NS / picker.rate_hz)
        self._period_ns = round(self._slow_ns / time_scale)
        self.name, self.rate_hz, self.time_scale = picker.name, NS / self._period_ns, time_scale
        self.warm_up_s, self.delay_s = picker.warm_up_s / time_scale, picker.delay_s / time_scale
        self.thresholds, self.onsets = getattr(picker, "thresholds", None), getattr(picker, "onsets", None)
        self.batch_samples = getattr(picker, "batch_samples", 0)
        if isinstance(picker, CurveSource):
            self.on_curves: Callable[[Curves], None] | None = None
            picker.on_curves = self._hand_over

    def feed(self, blocks: Sequence[Block]) -> list[Pick]:
        rate_hz = self._picker.rate_hz
        slowed = [
            replace(each, start_ns=each.first_index * self._slow_ns, rate_hz=rate_hz) for each in blocks
        ]
        return list(map(self._true_pick, self._picker.feed(slowed)))

    def flush(self, sensor: Sensor) -> list[Pick]:
        return list(map(self._true_pick, self._picker.flush(sensor)))

    def flush_all(self, sensors: Sequence[Sensor]) -> list[Pick]:
        if isinstance(self._picker, BatchPicker):
            return list(map(self._true_pick, self._picker.flush_all(sensors)))
        return [pick for sensor in sensors for pick in self.flush(sensor)]

    def _true_ns(self, slow_ns: int) -> int:
        return slow_ns * self._period_ns // self._slow_ns

    def _true_pick(self, pick: Pick) -> Pick:
        return replace(
            pick,
            time_ns=self._true_ns(pick.time_ns),
            declared_ns=self._true_ns(pick.declared_ns),
            announced_ns=pick.announced_ns and self._true_ns(pick.announced_ns),
            uncertainty_s=pick.uncertainty_s and pick.uncertainty_s / self.time_scale,
        )

    def _hand_over(self, curves: Curves) -> None:
        if self.on_curves:
            rate_hz = curves.rate_hz * self._slow_ns / self._period_ns
            self.on_curves(replace(curves, start_ns=self._true_ns(curves.start_ns), rate_hz=rate_hz))
