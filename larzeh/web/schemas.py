"""Events and alerts as the public API gives them."""

from functools import cache
from typing import Any, Literal

import numpy as np
from obspy.geodetics import FlinnEngdahl
from pydantic import BaseModel, Field

from larzeh.network.alerts.forecast import curve
from larzeh.network.messages.alert import Alert, Basis
from larzeh.seismology.travel_times import MAX_DISTANCE_KM, TravelTimes
from larzeh.times import iso
from larzeh.web import earthquakes

PROFILE_KM = np.concatenate([np.arange(0, 20, 2.0), np.geomspace(20, MAX_DISTANCE_KM, 40).round()])


_FAILURES = {
    400: "A value is wrong",
    401: "The operator token is missing or wrong",
    404: "There is no such thing",
    503: "The centre or its catalogue does not answer",
}


class Failure(BaseModel):
    detail: str = Field(description="The cause and the remedy")


def failures(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """A route's failures, for its documentation."""
    return {status: {"model": Failure, "description": _FAILURES[status]} for status in statuses}


class OriginView(BaseModel):
    id: str
    time: str = Field(description="Origin time, ISO 8601 in UTC")
    latitude: float
    longitude: float
    depth_km: float
    magnitude: float | None
    magnitude_uncertainty: float | None = Field(description="One standard deviation")
    magnitude_type: str | None
    max_intensity: float | None = Field(description="The highest intensity that the alert forecasts")
    stations: int
    uncertainty_km: float
    region: str = Field(description="The Flinn-Engdahl region")
    exercise: bool = Field(description="True in a replay or a simulation")


class EventView(OriginView):
    revision: int
    updated: str
    rms_s: float | None = Field(description="Null for an alert that has no event at this centre")
    gap_deg: float | None
    status: Literal["active", "withdrawn"]
    alert: Literal["alert", "update", "cancel"] | None = Field(description="The kind of its newest alert")
    alert_id: str | None = Field(description="The id of its alert, which may differ from its own")


class Place(BaseModel):
    latitude: float
    longitude: float


class NamedPlace(Place):
    name: str


class SiteForecast(NamedPlace):
    distance_km: float
    s_arrival: str
    seconds: float = Field(description="From the time of issue to the S wave")
    intensity: float | None


class Profile(BaseModel):
    """Travel times and expected Modified Mercalli intensity against epicentral distance."""

    distance_km: list[float]
    p_s: list[float]
    s_s: list[float]
    intensity: list[float] | None


class NamedSite(NamedPlace):
    site_term: float = Field(0, description="Added to the forecast intensity there")


class Town(NamedPlace):
    region: str
    population: int


class Peaks(Place):
    station: str
    intensity: float
    pga_m_s2: float | None
    pgv_m_s: float | None


class ObservationView(Peaks):
    correction: float
    nearby: float | None


class StationShaking(Peaks):
    at_least: bool = Field(description="The ground may have shaken harder, as when the sensor clipped")


class AlertView(OriginView):
    format_version: int
    version: int
    kind: Literal["alert", "update", "cancel"]
    issued: str
    centre: str
    reason: str
    basis: Basis
    sites: list[SiteForecast]
    curve_km: list[float]
    curve_intensity: list[float]
    rupture: list[Place] = Field([], description="The two ends of a great earthquake's rupture")
    rupture_intensity: list[float] = Field([], description="The forecast at each `curve_km` from the rupture")
    observations: list[ObservationView]
    profile: Profile


class ShakingView(BaseModel):
    event: EventView
    alert: AlertView | None = Field(description="The newest version")
    first_issued: str | None
    stations: list[StationShaking]


class StatusView(BaseModel):
    now: str = Field(description="The centre's clock, which is data time in a replay")
    speed: float = Field(description="Seconds of that clock in a second")
    ok: bool = Field(description="False when the network could not warn of an earthquake")
    exercise: bool
    ended: bool = Field(description="True once a replay has run out of data")
    stations: int
    live: int
    alerts: list[str] = Field(description="Events with an alert issued in the last ten minutes")
    revision: str = Field(description="Changes when the newest events do")


@cache
def regions() -> FlinnEngdahl:
    return FlinnEngdahl()


def region_name(latitude: float, longitude: float) -> str:
    name = regions().get_region(longitude, latitude).title()
    return name.replace(" Of ", " of ").replace(" And ", " and ")


def describe_event(earthquake: earthquakes.EventAndAlert, exercise: bool) -> dict[str, Any]:
    (event, alert), origin = earthquake, earthquake.origin
    return (event.to_dict() if event else _as_event(alert)) | {
        "region": region_name(origin.latitude, origin.longitude),
        "exercise": alert.exercise if alert else exercise,
        "alert": alert and alert.kind,
        "alert_id": alert and alert.id,
        "max_intensity": alert.max_intensity if alert and alert.kind != "cancel" else None,
    }


def _as_event(alert: Any) -> dict[str, Any]:
    shared = "id", "latitude", "longitude", "depth_km", "stations", "uncertainty_km"
    return {key: getattr(alert, key) for key in (*shared, "magnitude", "magnitude_uncertainty")} | {
        "magnitude_type": alert.magnitude_type or None,
        "time": iso(alert.time_ns),
        "revision": alert.version,
        "updated": iso(alert.issued_ns),
        "rms_s": None,
        "gap_deg": None,
        "status": "withdrawn" if alert.kind == "cancel" else "active",
    }


def describe_alert(alert: Alert, travel: TravelTimes) -> dict[str, Any]:
    """With it a browser works out the countdown and the forecast for any place, and need not say where."""
    curve_km, levels = curve(alert)
    profile = {
        "distance_km": PROFILE_KM.tolist(),
        "p_s": np.round(travel.seconds("P", PROFILE_KM, alert.depth_km), 2).tolist(),
        "s_s": np.round(travel.seconds("S", PROFILE_KM, alert.depth_km), 2).tolist(),
        "intensity": np.interp(PROFILE_KM, curve_km, levels).round(2).tolist() if levels else None,
    }
    region = region_name(alert.latitude, alert.longitude)
    return alert.to_dict() | {
        "curve_km": curve_km,
        "curve_intensity": levels,
        "region": region,
        "profile": profile,
    }
