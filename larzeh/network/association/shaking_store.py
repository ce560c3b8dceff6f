"""The centre's store of each sensor's loud seconds."""

from collections.abc import Callable, Mapping
from operator import attrgetter

from larzeh.network.messages.station import Shaking
from larzeh.picks import Sensor
from larzeh.times import NS


class ShakingStore:
    """Holds the fullest report of each second, by station and sensor."""

    def __init__(self) -> None:
        self._stations: dict[str, dict[Sensor, dict[int, Shaking]]] = {}

    def __contains__(self, station: str) -> bool:
        return station in self._stations

    def add(self, station: str, message: Shaking) -> bool:
        """Keep a second, and say whether it is news."""
        seconds = self._stations.setdefault(station, {}).setdefault(message.sensor, {})
        known = seconds.get(second := message.start_ns // NS)
        if known and known.coverage >= message.coverage:
            return False
        seconds[second] = message
        return True

    def keep(self, wanted: Callable[[int], bool]) -> None:
        """Forget all but the wanted times, in nanoseconds."""
        for sensors in self._stations.values():
            for sensor, seconds in sensors.items():
                sensors[sensor] = {second: each for second, each in seconds.items() if wanted(second * NS)}

    def sensors(self, station: str) -> list[Mapping[int, Shaking]]:
        """The reports of each of a station's sensors, by second since 1970."""
        return [seconds for _, seconds in sorted(self._stations.get(station, {}).items())]

    def strongest(self, station: str, from_s: float, to_s: float) -> list[Shaking]:
        """The station's strongest sound report of each second that overlaps that time."""
        sensors = self._stations.get(station, {}).values()
        found = []
        for second in range(int(from_s), int(to_s) + 1) if sensors else ():
            if sound := [each[second] for each in sensors if second in each and not each[second].fault]:
                found.append(max(sound, key=attrgetter("acceleration_m_s2")))
        return found
