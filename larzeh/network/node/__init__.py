"""The station node: packets in, messages out. It has no clock and no sockets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from larzeh.network.messages.station import Heartbeat, StationMessage
from larzeh.network.node.channel import Channel
from larzeh.network.node.meter import Meter
from larzeh.pickers.pipeline import Pipeline
from larzeh.pickers.protocol import Picker
from larzeh.picks import Pick, Sensor, station_code
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.channels import MAX_RATE_HZ, MIN_RATE_HZ
from larzeh.waveforms.stations import Stations

_CLOCK_JUMP_NS = 120 * NS
# A picker finds a clear P long before its picks stop depending on where the data began.
_MAX_WARM_UP_S = 10.0
# The pipeline's remedies name the commands' flags, and a node has keys in its config for them.
_CONFIG_KEYS = {"--components": "the config's `components`", "--select": "the source's `channels`"}


@dataclass(slots=True, eq=False)
class _Station:
    network: str
    station: str
    first_ns: int
    heard_ns: int
    beat: int = 0
    sensors: list[Sensor] = field(default_factory=list)


class Node:
    """Picks and measures any number of stations.

    `onsite_cm` is the peak displacement at which one station warns by itself. `components` names the
    channels whose direction neither their codes nor `stations` tell, as in "Z=3,N=1,E=2".

    Examples:
        >>> from larzeh.network.simulator import scatter_stations, simulate_packets
        >>> from larzeh.pickers.registry import load_picker
        >>> stations = scatter_stations(1, 35.7, 51.4, 10)
        >>> messages = Node(load_picker("stream"), stations).feed(simulate_packets(stations, [], 0, 5))
        >>> type(messages[-1]).__name__
        'Heartbeat'
    """

    def __init__(
        self,
        picker: Picker,
        stations: Stations,
        *,
        heartbeat_s: float = 1.0,
        onsite_cm: float | None = None,
        pipeline: Pipeline | None = None,
        components: Mapping[str, str] | str | None = None,
        resumes: bool = False,
    ) -> None:
        """A node that `resumes` reads data again, whose picks an earlier run may have announced."""
        self._resumes = resumes
        self.pipeline = pipeline or Pipeline(picker, live=True, components=components, stations=stations)
        self._delay_s = picker.delay_s
        self._meter = Meter(stations, self._pick_delay_s, onsite_cm)
        self._heartbeat_s, self._heartbeat_ns = heartbeat_s, round(heartbeat_s * NS)
        self._announce_ns = round(getattr(picker, "announce_s", picker.delay_s) * NS)
        self._warm_up_ns = round(min(picker.warm_up_s, _MAX_WARM_UP_S) * NS)
        self._stations: dict[str, _Station] = {}
        self._channels: dict[tuple[str, ...], tuple[_Station, Channel] | None] = {}

    def feed(self, packets: Sequence[Packet]) -> list[StationMessage]:
        """Take the next packets of any stations, and give picks, then ground motion, then heartbeats."""
        due: dict[_Station, None] = {}
        for packet in packets:
            if station := self._take(packet):
                due[station] = None
        picks = _for_the_bus(self.pipeline.feed(packets), self._resumes)
        return self._meter.report(picks, [self._heartbeat(station) for station in due])

    def flush(self) -> list[StationMessage]:
        """End every record, and settle the picks that are pending."""
        return self._meter.report(_for_the_bus(self.pipeline.flush(), self._resumes), final=True)

    def problems(self) -> list[str]:
        """Say what keeps channels from being picked now, each with its remedy. Any thread may call it."""
        problems = self.pipeline.problems()
        for flag, key in _CONFIG_KEYS.items():
            problems = [problem.replace(flag, key) for problem in problems]
        return problems

    def wait_s(self, code: str) -> float:
        """Give how far the picker can be behind the newest sample of the station NET.STA."""
        station = self._stations.get(code.upper())
        return max(map(self.pipeline.wait_s, station.sensors)) if station else 0.0

    def _pick_delay_s(self, sensor: Sensor) -> float:
        return self._delay_s + self.pipeline.wait_s(sensor)

    def _take(self, packet: Packet) -> _Station | None:
        """Hand a packet to the meter, and give its station if a heartbeat is due."""
        count = len(packet.samples)
        if not count or not MIN_RATE_HZ <= packet.rate_hz <= MAX_RATE_HZ:
            return None
        key = packet.network, packet.station, packet.location, packet.channel
        try:
            route = self._channels[key]
        except KeyError:
            route = self._channels[key] = self._open(packet)
        if route is None:
            return None
        (station, channel), last_ns = route, packet.last_ns
        self._meter.add(packet, channel)
        if last_ns > station.heard_ns:
            station.heard_ns = last_ns
        elif station.heard_ns - last_ns > _CLOCK_JUMP_NS:
            station.first_ns, station.heard_ns = packet.start_ns, last_ns
        beat, station.beat = station.beat, station.heard_ns // self._heartbeat_ns
        # A long record can move the picker on by seconds, though another channel has been heard as far.
        return station if beat != station.beat or count > self._heartbeat_s * packet.rate_hz else None

    def _open(self, packet: Packet) -> tuple[_Station, Channel] | None:
        identity = self.pipeline.identify(packet)
        if identity is None:
            return None
        sensor, component = identity
        new = _Station(sensor.network, sensor.station, packet.start_ns, packet.start_ns)
        station = self._stations.setdefault(station_code(sensor), new)
        if sensor not in station.sensors:
            station.sensors.append(sensor)
        return station, self._meter.channel(packet, sensor, component)

    def _heartbeat(self, station: _Station) -> Heartbeat:
        first_ns, last_ns = self._searched_ns(station)
        known = self.pipeline.summary.sensors
        return Heartbeat(
            station.network,
            station.station,
            heard_ns=station.heard_ns,
            since_ns=first_ns + self._warm_up_ns,
            settled_ns=min(last_ns, station.heard_ns) - self._announce_ns,
            gaps=sum([known[sensor].gaps for sensor in station.sensors if sensor in known]),
        )

    def _searched_ns(self, station: _Station) -> tuple[int, int]:
        """Give the latest span in which the picker has had one sensor or another, with no break."""
        spans = [span for sensor in station.sensors if (span := self.pipeline.searched_ns(sensor))]
        if len(spans) < 2:
            return spans[0] if spans else (station.first_ns, station.first_ns)
        (first_ns, last_ns), *others = sorted(spans, key=lambda span: -span[1])
        for other_first_ns, other_last_ns in others:
            if other_last_ns >= first_ns + self._warm_up_ns:
                first_ns = min(first_ns, other_first_ns)
        return first_ns, last_ns


def _for_the_bus(picks: list[Pick], resumes: bool) -> list[Pick]:
    """Leave out picks that one long record both announced and withdrew, and cap probabilities at 1.

    A picker may be anyone's, and a centre refuses a probability over 1.
    """
    provisional, withdrawn = ({p.id for p in picks if p.status == s} for s in ("provisional", "withdrawn"))
    return [
        replace(pick, probability=1.0) if (pick.probability or 0) > 1 else pick
        for pick in picks
        if pick.id not in provisional or pick.id not in withdrawn or (resumes and pick.status == "withdrawn")
    ]
