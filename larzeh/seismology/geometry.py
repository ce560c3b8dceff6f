"""Distances and bearings on a sphere, right across the date line and the poles. Arguments may be arrays."""

from typing import Any

import numpy as np

EARTH_RADIUS_KM = 6371.0


def distance_km(latitude: Any, longitude: Any, to_latitude: Any, to_longitude: Any) -> Any:
    start, end = np.radians(latitude), np.radians(to_latitude)
    across = np.sin(np.radians(to_longitude - longitude) / 2) ** 2
    haversine = np.sin((end - start) / 2) ** 2 + np.cos(start) * np.cos(end) * across
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def azimuth_deg(latitude: Any, longitude: Any, to_latitude: Any, to_longitude: Any) -> Any:
    start, end, turn = np.radians(latitude), np.radians(to_latitude), np.radians(to_longitude - longitude)
    north = np.cos(start) * np.sin(end) - np.sin(start) * np.cos(end) * np.cos(turn)
    return np.degrees(np.arctan2(np.sin(turn) * np.cos(end), north)) % 360


def to_plane_km(latitude: float, longitude: float, to_latitude: Any, to_longitude: Any) -> tuple[Any, Any]:
    """East and north on a map that keeps distances and bearings from the first point."""
    reach_km = distance_km(latitude, longitude, to_latitude, to_longitude)
    bearing = np.radians(azimuth_deg(latitude, longitude, to_latitude, to_longitude))
    return reach_km * np.sin(bearing), reach_km * np.cos(bearing)


def from_plane(latitude: float, longitude: float, east_km: float, north_km: float) -> tuple[float, float]:
    """The latitude and longitude of a point on that map."""
    start = np.radians(latitude)
    arc, bearing = np.hypot(east_km, north_km) / EARTH_RADIUS_KM, np.arctan2(east_km, north_km)
    sine = np.clip(np.sin(start) * np.cos(arc) + np.cos(start) * np.sin(arc) * np.cos(bearing), -1, 1)
    along = np.cos(start) * np.cos(arc) - np.sin(start) * np.sin(arc) * np.cos(bearing)
    turn = np.arctan2(np.sin(bearing) * np.sin(arc), along)
    return float(np.degrees(np.arcsin(sine))), float((longitude + np.degrees(turn) + 180) % 360 - 180)


def largest_gap_deg(azimuths_deg: Any) -> float:
    ordered = np.sort(azimuths_deg)
    return float(np.diff(ordered, append=ordered[0] + 360).max())
