"""Measures ground motion and health at a node, from its packets and its picks."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from larzeh.network.messages.fields import as_text
from larzeh.network.messages.station import Heartbeat, Motion, OnsiteWarning, StationMessage
from larzeh.network.node.artefacts import Noise, judge
from larzeh.network.node.channel import Channel
from larzeh.network.node.p_wave import LEAD_S, P_WINDOW_S, measure, record_around
from larzeh.network.node.quality import worst
from larzeh.network.node.realtime import SensorMeter
from larzeh.network.node.running_peaks import RunningPeaks
from larzeh.picks import Pick, Sensor
from larzeh.seismology.conversion import UNCHANGED, Conversion
from larzeh.signal.filters import filtered
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.stations import Stations

log = logging.getLogger(__name__)

_UPDATE_S = 0.5
_FORGET_EVERY = 8

_Health = tuple[str | None, str | None, bool | None]
"""A heartbeat's `fault`, `fault_detail` and `at_floor`."""


@dataclass(slots=True)
class _Wave:
    """A P wave that is still being measured on one sensor."""

    pick: Pick
    meter: SensorMeter
    due_ns: int
    window_s: float = 0.0
    warned: bool = False


class Meter:
    """Follows the P wave after each pick, and at all times the shaking and the health of every sensor.

    `pick_delay_s` gives how far a sensor's newest sample can be past an arrival when its pick comes.
    `onsite_cm` is the peak displacement at which one station warns by itself.
    """

    def __init__(
        self, stations: Stations, pick_delay_s: Callable[[Sensor], float], onsite_cm: float | None = None
    ) -> None:
        self._metadata, self._pick_delay_s, self._onsite_cm = stations, pick_delay_s, onsite_cm
        self._channels: dict[tuple[Sensor, str], Channel] = {}
        self._sensors: dict[Sensor, SensorMeter] = {}
        self._stations: dict[tuple[str, ...], list[SensorMeter]] = {}
        self._peaks = RunningPeaks()
        self._due: dict[Channel, None] = {}
        self._waves: dict[tuple[str, Sensor], _Wave] = {}
        self._fed: set[tuple[str, ...]] = set()
        """The stations whose waves may have grown in this round."""
        self._health: dict[tuple[str, ...], _Health] = {}
        self._rated: dict[bool, set[Sensor]] = {True: set(), False: set()}
        self._warned: set[Sensor] = set()
        # Loading compiled code takes a while, and must not wait for an earthquake.
        self._peaks.configure(0, Conversion("velocity", 1.0), 100.0)
        self._peaks.add(0, np.zeros(1), 0)
        self._peaks.advance()
        filtered(np.zeros(1), [UNCHANGED])
        judge(np.sin(np.arange(100.0) ** 2), 100.0, Noise.of(np.zeros(2)))

    def channel(self, packet: Packet, sensor: Sensor, component: str) -> Channel:
        """Give the channel of a packet, which may be a new one. The vertical's component is Z."""
        if sensor not in self._sensors:
            self._sensors[sensor] = SensorMeter(sensor, packet.start_ns)
            self._stations.setdefault(sensor[:2], []).append(self._sensors[sensor])
        if (key := (sensor, component)) not in self._channels:
            self._channels[key] = Channel(packet, *key, self._metadata, self._peaks, len(self._channels))
            self._sensors[sensor].add(self._channels[key])
        return self._channels[key]

    def add(self, packet: Packet, channel: Channel) -> None:
        if self._waves:
            self._fed.add(channel.sensor[:2])
        if channel.add(packet):
            self._due[channel] = None

    def report(
        self, picks: Sequence[Pick], heartbeats: Sequence[Heartbeat] = (), final: bool = False
    ) -> list[StationMessage]:
        """Give all that the node sends after a round of packets: picks, ground motion, then heartbeats."""
        due = [channel for channel in self._channels.values() if channel.pending] if final else self._due
        measured = self._measure(list(due))
        self._due.clear()
        messages: list[StationMessage] = [*picks, *self._follow(picks, final)]
        for meter in self._sensors.values() if final else measured:
            if meter.has_news:
                messages += meter.shaking(final)
        if final:
            self._waves.clear()
        return [*messages, *map(self._with_health, heartbeats)]

    def _measure(self, channels: list[Channel]) -> dict[SensorMeter, bool]:
        for channel in channels:
            channel.measure()
            if channel.kept >= _FORGET_EVERY:
                channel.forget(self._keep_s(channel.sensor))
        loud, measured = self._peaks.advance(), dict[SensorMeter, bool]()
        for channel in channels:
            meter = self._sensors[channel.sensor]
            measured[meter] = meter.note(channel, loud.get(channel.slot)) or measured.get(meter, False)
        for meter, is_due in measured.items():
            if is_due:
                self._assess(meter)
        return measured

    def _keep_s(self, sensor: Sensor) -> float:
        return LEAD_S + max(self._pick_delay_s(sensor), P_WINDOW_S)

    def _assess(self, meter: SensorMeter) -> None:
        sensor, health = meter.sensor, meter.health
        if health.timing_percent is not None:
            self._rated[health.timing_percent > 0].add(sensor)
        meter.assess(sensor in self._rated[True] or len(self._rated[True]) > len(self._rated[False]))
        if "gain" in health.faults and sensor not in self._warned:
            self._warned.add(sensor)
            log.warning("%s gives no amplitudes: %s", sensor, health.faults["gain"].detail)
        meters = self._stations[sensor[:2]]
        if any(each.health.faults or each.health.at_floor for each in meters):
            self._health[sensor[:2]] = _station_health(meters)
        else:
            self._health.pop(sensor[:2], None)

    def _with_health(self, heartbeat: Heartbeat) -> Heartbeat:
        health = self._health.get((heartbeat.network, heartbeat.station))
        if health is None:
            return heartbeat
        return replace(heartbeat, fault=health[0], fault_detail=health[1], at_floor=health[2])

    def _follow(self, picks: Sequence[Pick], final: bool) -> Iterator[Motion | OnsiteWarning]:
        for pick in picks:
            if pick.phase == "P":
                self._note(pick)
                self._fed.add(pick.sensor[:2])
        fed, self._fed = self._fed, set()
        for key, wave in list(self._waves.items()):
            if not final and wave.pick.sensor[:2] not in fed:
                continue
            end_ns, last_ns = wave.pick.time_ns + round(P_WINDOW_S * NS), _last_ns(wave.meter.leading)
            if final or last_ns >= min(wave.due_ns, end_ns):
                wave.due_ns = last_ns + round(_UPDATE_S * NS)
                yield from self._report(wave)
            # The second test ends a wave whose sensor has stopped, or whose clock has jumped.
            if last_ns >= end_ns or abs(self._heard_ns(key[1]) - end_ns) > self._keep_s(key[1]) * NS:
                del self._waves[key]

    def _heard_ns(self, sensor: Sensor) -> int:
        return max([c.next_ns for each in self._stations[sensor[:2]] for c in each.channels.values()])

    def _note(self, pick: Pick) -> None:
        # Every sensor of the station is measured, so that an accelerometer can stand in for one that clips.
        for meter in self._stations.get(pick.sensor[:2], ()):
            if pick.status == "withdrawn":
                self._waves.pop((pick.id, meter.sensor), None)
            elif pick.status == "provisional" or pick.announced_ns is None:
                self._waves.setdefault((pick.id, meter.sensor), _Wave(pick, meter, due_ns=pick.time_ns))

    def _report(self, wave: _Wave) -> Iterator[Motion | OnsiteWarning]:
        sensor, channel, onset_ns = wave.meter.sensor, wave.meter.leading, wave.pick.time_ns
        record = record_around([*channel.history, *channel.pending], onset_ns)
        if record is None or record.window_s <= wave.window_s:
            return
        wave.window_s = record.window_s
        faults = wave.meter.health.faults
        # With no vertical, another component gives the shape of the wave, but no peaks.
        gain = channel.gain if channel.component == "Z" and "gain" not in faults else None
        motion = measure(record, sensor, wave.pick.id, onset_ns, gain)
        if "calibration" in faults or any(p.quality and p.quality.calibration for p in channel.pending):
            motion = replace(motion, artefact="calibration", undecided=False)
        if any(quality.clipped for quality in channel.qualities):
            motion = replace(motion, clipped=True)
        yield motion
        if not wave.warned and sensor == wave.pick.sensor and self._is_strong(motion):
            wave.warned = True
            yield OnsiteWarning(sensor, onset_ns, _last_ns(channel), motion.displacements_m[-1])

    def _is_strong(self, motion: Motion) -> bool:
        doubtful = motion.spike or motion.artefact or motion.undecided
        if self._onsite_cm is None or doubtful or not motion.displacements_m:
            return False
        return 100 * motion.displacements_m[-1] >= self._onsite_cm and motion.snr >= 3


def _station_health(meters: list[SensorMeter]) -> _Health:
    faults = {each.sensor: worst(each.health.faults.values()) for each in meters}
    found = {sensor: fault for sensor, fault in sorted(faults.items()) if fault}
    # The station is as good as its best sensor.
    kinds = [fault.kind for fault in found.values()] if len(found) == len(meters) else []
    kind = "gain" if "gain" in kinds else next(iter(kinds), None)
    detail = as_text("; ".join(f"{sensor}: {fault.detail}" for sensor, fault in found.items())) or None
    at_floor = all(each.health.at_floor or each.health.faults for each in meters) and not kind
    return kind, detail, at_floor or None


def _last_ns(channel: Channel) -> int:
    return channel.next_ns - round(channel.period_ns)
