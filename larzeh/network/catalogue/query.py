"""The parameters of an FDSN event query, and the events that they select."""

import math
from datetime import datetime
from typing import Annotated, Any, Literal

from obspy.geodetics import locations2degrees
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from larzeh.network.catalogue import Catalogue
from larzeh.network.messages.event import Event
from larzeh.times import from_datetime

SOURCE = "larzeh"
MAGNITUDE_TYPE = "Mpd"
"""The type of a stored magnitude that states none."""
_SHORT_NAMES = {
    "start": "starttime",
    "end": "endtime",
    "lat": "latitude",
    "lon": "longitude",
    "minlat": "minlatitude",
    "maxlat": "maxlatitude",
    "minlon": "minlongitude",
    "maxlon": "maxlongitude",
    "minmag": "minmagnitude",
    "maxmag": "maxmagnitude",
    "magtype": "magnitudetype",
}
_LAST_NS = 2**63 - 1

Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-360, le=360)]
Radius = Annotated[float, Field(ge=0, le=180)]
Lowered = Annotated[str, AfterValidator(str.lower)]


class EventQuery(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    starttime: datetime | None = None
    endtime: datetime | None = None
    updatedafter: datetime | None = None
    minlatitude: Latitude = -90
    maxlatitude: Latitude = 90
    minlongitude: Longitude = -180
    maxlongitude: Longitude = 180
    latitude: Latitude = 0
    longitude: Longitude = 0
    minradius: Radius = 0
    maxradius: Radius = 180
    mindepth: float | None = None
    maxdepth: float | None = None
    minmagnitude: float | None = None
    maxmagnitude: float | None = None
    magnitudetype: Lowered = "all"
    eventtype: Lowered = "earthquake"
    catalog: Lowered = SOURCE
    contributor: Lowered = SOURCE
    eventid: str | None = None
    includeallorigins: bool = False
    includeallmagnitudes: bool = False
    includearrivals: bool = False
    limit: Annotated[int, Field(ge=1)] | None = None
    offset: Annotated[int, Field(ge=1)] = 1
    orderby: Literal["time", "time-asc", "magnitude", "magnitude-asc"] = "time"
    format: Literal["xml", "text"] = "xml"
    nodata: Annotated[Literal[204, 404], BeforeValidator(int)] = 204

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, given: dict[str, str]) -> dict[str, str]:
        return {_SHORT_NAMES.get(name, name): value for name, value in given.items()}

    def select(self, catalogue: Catalogue) -> list[Event]:
        if self.eventid is None:
            events = catalogue.events(_nanoseconds(self.starttime), _nanoseconds(self.endtime))
        else:
            # Clients pass back a QuakeML resource id as readily as the bare one.
            found = catalogue.event(self.eventid.rpartition("/")[2])
            events = [found] if found else []
        events = list(filter(self._matches, events)) if self._names_this_source() else []
        by_time = self.orderby.startswith("time")
        events.sort(
            key=lambda e: e.time_ns if by_time else -math.inf if e.magnitude is None else e.magnitude,
            reverse=not self.orderby.endswith("asc"),
        )
        return events[self.offset - 1 :][: self.limit]

    def _names_this_source(self) -> bool:
        return self.catalog == self.contributor == SOURCE and not {"earthquake", "*"}.isdisjoint(
            self.eventtype.split(",")
        )

    def _matches(self, event: Event) -> bool:
        # A western edge east of the eastern one means a box across the date line.
        width_deg = self.maxlongitude - self.minlongitude + 360 * (self.maxlongitude < self.minlongitude)
        radius_deg = locations2degrees(self.latitude, self.longitude, event.latitude, event.longitude)
        # Every magnitude rests on Mpd, whichever scale says most.
        scales = "all", "preferred", MAGNITUDE_TYPE.lower(), (event.magnitude_type or "").lower()
        return self.magnitudetype in scales and (
            self.minlatitude <= event.latitude <= self.maxlatitude
            and (event.longitude - self.minlongitude) % 360 <= width_deg
            and self.minradius <= radius_deg <= self.maxradius
            and _between(self.mindepth, event.depth_km, self.maxdepth)
            and _between(self.minmagnitude, event.magnitude, self.maxmagnitude)
            and _between(_nanoseconds(self.updatedafter), event.updated_ns, None)
        )


def parameters() -> dict[str, dict[str, Any]]:
    """The JSON schema of each parameter."""
    schemas = EventQuery.model_json_schema()["properties"]
    return {name: schema.get("anyOf", [schema])[0] for name, schema in schemas.items()}


def _between(low: float | None, value: float | None, high: float | None) -> bool:
    if value is None:
        return low is None and high is None
    return (low is None or low <= value) and (high is None or value <= high)


def _nanoseconds(moment: datetime | None) -> int | None:
    return None if moment is None else max(-_LAST_NS, min(_LAST_NS, from_datetime(moment)))
