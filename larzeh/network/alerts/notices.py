"""What destinations can be sent beside alerts: on-site warnings, and news of the system itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from larzeh.network.messages.fields import VERSION
from larzeh.network.messages.station import OnsiteWarning, station_of
from larzeh.times import NS, iso, to_datetime
from larzeh.waveforms.stations import Stations

_LISTED_FAULTS = 8


@dataclass(frozen=True, slots=True)
class Notice:
    type: Literal["onsite", "fault", "heartbeat"]
    id: str
    """The same for the same news, whichever centre sends it."""
    issued_ns: int
    title: str
    text: str
    centre: str
    exercise: bool
    details: Mapping[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("type", "id", "title", "text", "centre", "exercise")}
        return {"format_version": VERSION, **plain, "issued": iso(self.issued_ns), **self.details}


def onsite_notice(warning: OnsiteWarning, stations: Stations, centre: str, exercise: bool) -> Notice:
    code = station_of(warning)
    station = stations.at(code, warning.onset_ns)
    place = f"{station.name} ({code})" if station and station.name else code
    text = (
        f"The P wave of {to_datetime(warning.onset_ns):%H:%M:%S} UTC has moved the ground by "
        f"{100 * warning.displacement_m:.2g} cm. This rests on one station, and is automatic and unreviewed."
    )
    details = {
        "station": code,
        "latitude": station.latitude if station else None,
        "longitude": station.longitude if station else None,
        "onset": iso(warning.onset_ns),
        "displacement_m": warning.displacement_m,
    }
    title = _marked(f"Strong shaking is expected at {place}", exercise)
    name = f"onsite-{code}-{warning.onset_ns}"
    return Notice("onsite", name, warning.issued_ns, title, text, centre, exercise, details)


def fault_notice(
    faults: Sequence[str], cleared: Sequence[str], centre: str, exercise: bool, now_ns: int
) -> Notice:
    """A page for the operators, with every fault that stands and those that have ended since the last."""
    state = f"{len(faults)} fault{'s' * (len(faults) > 1)}" if faults else "all clear"
    lines = [*faults, *(f"Cleared: {fault}" for fault in cleared)]
    if len(lines) > _LISTED_FAULTS:
        lines[_LISTED_FAULTS - 1 :] = [f"and {len(lines) - _LISTED_FAULTS + 1} more"]
    title, details = _marked(f"Larzeh {centre}: {state}", exercise), {"faults": faults, "cleared": cleared}
    return Notice(
        "fault", f"fault-{centre}-{now_ns}", now_ns, title, "\n".join(lines), centre, exercise, details
    )


def heartbeat_notice(centre: str, exercise: bool, now_ns: int) -> Notice:
    title = _marked(f"Larzeh {centre} is running", exercise)
    return Notice("heartbeat", f"heartbeat-{centre}-{now_ns // NS}", now_ns, title, title, centre, exercise)


def _marked(title: str, exercise: bool) -> str:
    return f"EXERCISE: {title}" if exercise else title
