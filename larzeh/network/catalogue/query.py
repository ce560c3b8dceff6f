"""The parameters of an FDSN event query, and the events that they select."""

import re
from datetime import datetime
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, get_args

from obspy.geodetics import locations2degrees
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from larzeh.network.catalogue.records import MAGNITUDE_TYPE, Entry
from larzeh.network.catalogue.store import Filter, Store
from larzeh.seismology.quakeml import event_type
from larzeh.seismology.records import STANDING, Status
from larzeh.times import from_datetime

SOURCE = "larzeh"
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
_HALF_US = 500

Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-360, le=360)]
Radius = Annotated[float, Field(ge=0, le=180)]
Lowered = Annotated[str, AfterValidator(str.lower)]
# Left to itself, pydantic would read 20200101 as seconds.
Time = Annotated[datetime, BeforeValidator(datetime.fromisoformat)]


class EventQuery(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    starttime: Time | None = None
    endtime: Time | None = None
    updatedafter: Time | None = None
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
    eventtype: Lowered = "*"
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

    def select(self, store: Store) -> list[Entry]:
        """An event that did not happen is given only to a client that asks for it, and where it is marked."""
        is_marked = self.format == "xml" and (self.eventid is not None or "not existing" in self.eventtype)
        statuses = get_args(Status) if is_marked else STANDING
        if self.eventid is None:
            # The end is inclusive, and times are given out to the nearest microsecond.
            times_ns = _nanoseconds(self.starttime, -_HALF_US), _nanoseconds(self.endtime, _HALF_US)
            wanted = Filter(*times_ns, self.minmagnitude, self.maxmagnitude, statuses)
        else:
            # Clients pass back a QuakeML resource id as readily as the bare one.
            wanted = Filter(statuses=statuses, id=re.split("[/=#]", self.eventid)[-1])
        if not {self.catalog, self.contributor} <= {SOURCE, (store.agency or SOURCE).lower()}:
            return []
        order = "time_ns" if self.orderby.startswith("time") else "magnitude"
        found = filter(self._matches, store.entries(wanted, order, not self.orderby.endswith("asc")))
        return list(found)[self.offset - 1 :][: self.limit]

    def _matches(self, event: Entry) -> bool:
        # A western edge east of the eastern one means a box across the date line.
        width_deg = self.maxlongitude - self.minlongitude + 360 * (self.maxlongitude < self.minlongitude)
        scales = "all", "preferred", (event.magnitude_type or "").lower()
        # Every magnitude of a centre rests on Mpd, whichever scale says most.
        is_mpd = event.source == "centre" and self.magnitudetype == MAGNITUDE_TYPE.lower()
        return (self.magnitudetype in scales or is_mpd) and (
            any(fnmatchcase(event_type(event.status, event.type), each) for each in self.eventtype.split(","))
            and self.minlatitude <= event.latitude <= self.maxlatitude
            and (event.longitude - self.minlongitude) % 360 <= width_deg
            and ((self.minradius, self.maxradius) == (0, 180) or self._is_in_ring(event))
            and _between(self.mindepth, event.depth_km, self.maxdepth)
            and _between(_nanoseconds(self.updatedafter), event.updated_ns, None)
        )

    def _is_in_ring(self, event: Entry) -> bool:
        radius_deg = locations2degrees(self.latitude, self.longitude, event.latitude, event.longitude)
        return bool(self.minradius <= radius_deg <= self.maxradius)


def parameters() -> dict[str, dict[str, Any]]:
    """The JSON schema of each parameter."""
    schemas = EventQuery.model_json_schema()["properties"]
    return {name: schema.get("anyOf", [schema])[0] for name, schema in schemas.items()}


def _between(low: float | None, value: float, high: float | None) -> bool:
    return (low is None or low <= value) and (high is None or value <= high)


def _nanoseconds(moment: datetime | None, plus_ns: int = 0) -> int | None:
    return None if moment is None else from_datetime(moment) + plus_ns
