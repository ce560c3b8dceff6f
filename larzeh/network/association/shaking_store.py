"""The centre's store of each sensor's loud seconds."""

from collections.abc import Callable, Mapping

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

    def has_reached(self, station: str, seconds: range, acceleration_m_s2: float) -> bool:
        sensors = self._stations[station].values()
        reports = (each[second] for second in seconds for each in sensors if second in each)
        return any(report.acceleration_m_s2 >= acceleration_m_s2 for report in reports)
