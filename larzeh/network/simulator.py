"""A simulated network and earthquakes with known answers, for tests, drills and the demo."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.network.magnitude import KuyukAllen
from larzeh.picks import station_code
from larzeh.results import ResultsFolder, head
from larzeh.seismology.conversion import LONG_PERIOD, WOOD_ANDERSON, pendulum
from larzeh.seismology.geometry import distance_km, from_plane
from larzeh.seismology.joint_magnitude import CALIBRATION
from larzeh.seismology.magnitudes import Attenuation, ScaleReading, displacement_magnitude
from larzeh.seismology.travel_times import TravelTimes
from larzeh.signal.filters import butterworth, filtered
from larzeh.tables.writing import write_csv
from larzeh.times import NS, iso
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.instruments import Gain
from larzeh.waveforms.stations import Station, Stations

COUNTS_PER_M_S2 = 2e5
_NOISE_COUNTS = 10.0
_SOURCE = "Larzeh network simulator"
_START_NS = 1_767_225_600 * NS  # 2026-01-01


class Earthquake(NamedTuple):
    """A simulated earthquake. Its origin time is in nanoseconds since 1970."""

    time_ns: int
    latitude: float
    longitude: float
    depth_km: float
    magnitude: float


class Scenario(NamedTuple):
    """The stations, earthquakes and span of time that were simulated."""

    stations: Stations
    earthquakes: Sequence[Earthquake]
    start_ns: int
    seconds: float


class Truth(NamedTuple):
    """What an earthquake does at a station."""

    p_ns: int
    s_ns: int
    displacement_m: float


def scatter_stations(
    count: int, latitude: float, longitude: float, width_km: float, seed: int = 0
) -> Stations:
    """Accelerometers XX.S000, XX.S001, ... spread unevenly over a disc of that width."""
    rng = np.random.default_rng(seed)
    reach_km = width_km / 2 * np.sqrt((np.arange(count) + rng.uniform(0.1, 0.9, count)) / count)
    bearings = np.arange(count) * math.pi * (3 - math.sqrt(5)) + rng.uniform(-0.4, 0.4, count)
    gains = (Gain(COUNTS_PER_M_S2, "acceleration"),)
    return Stations(
        Station(
            f"XX.S{i:03}", *from_plane(latitude, longitude, r * math.sin(b), r * math.cos(b)), gains=gains
        )
        for i, (r, b) in enumerate(zip(reach_km, bearings, strict=True))
    )


def truth(earthquake: Earthquake, station: Station, travel: TravelTimes | None = None) -> Truth:
    travel, relation = travel or TravelTimes(), KuyukAllen()
    away_km = float(
        distance_km(earthquake.latitude, earthquake.longitude, station.latitude, station.longitude)
    )
    p_s, s_s = (float(travel.seconds(phase, away_km, earthquake.depth_km)) for phase in ("P", "S"))
    # P is as weak far off, and saturates as soon, as the magnitude expects of real earthquakes.
    whole = ScaleReading(
        "",
        "Mpd",
        0,
        math.hypot(away_km, earthquake.depth_km),
        relation.window_s,
        depth_km=earthquake.depth_km,
    )
    reading = float(CALIBRATION.expected([whole], earthquake.magnitude)[0])
    exponent = (reading - relation.magnitude(1, away_km, earthquake.depth_km)) / relation.a
    return Truth(
        earthquake.time_ns + round(p_s * NS), earthquake.time_ns + round(s_s * NS), 10**exponent / 100
    )


def simulate_packets(
    stations: Stations,
    earthquakes: Sequence[Earthquake],
    start_ns: int,
    seconds: float,
    rate_hz: float = 100.0,
    seed: int = 0,
) -> list[Packet]:
    """One packet of accelerometer counts for each channel: noise, and bursts of shaped noise for P and S.

    Their sizes follow the relations that the magnitudes use, so they test the code and not those relations.
    """
    rng, travel = np.random.default_rng(seed), TravelTimes()
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    packets = []
    for station in stations:
        counts = rng.normal(0, _NOISE_COUNTS, (3, len(times_s)))
        for earthquake in earthquakes:
            arrival = truth(earthquake, station, travel)
            after_p_s = times_s - (arrival.p_ns - start_ns) / NS
            p_wave, s_wave = _acceleration(rng, after_p_s, arrival, earthquake.magnitude, rate_hz)
            counts += COUNTS_PER_M_S2 * _to_scale(p_wave, s_wave, earthquake, station, rate_hz)
        network, _, code = station.code.partition(".")
        for component, samples in zip("ZNE", counts.round().astype(np.int32), strict=True):
            packets.append(Packet(network, code, "", f"HN{component}", start_ns, rate_hz, samples))
    return packets


def _to_scale(
    p_wave: NDArray[Any], s_wave: NDArray[Any], earthquake: Earthquake, station: Station, rate_hz: float
) -> NDArray[Any]:
    """Both waves, with a small earthquake's size set by ML, and a large one's S by its displacement."""
    away_km = distance_km(earthquake.latitude, earthquake.longitude, station.latitude, station.longitude)
    away_km, size = math.hypot(away_km, earthquake.depth_km), earthquake.magnitude

    def peaks_m(instrument: tuple[float, float]) -> list[float]:
        drawing = pendulum("acceleration", "displacement", *instrument, rate_hz)
        return [float(np.abs(filtered(row, [drawing])).max()) for row in s_wave[1:]]

    # A record that ends as S begins has too little of it to be measured.
    if not np.abs(s_wave).max() > np.abs(p_wave).max() / 10:
        return p_wave + s_wave
    small = size - Attenuation().magnitude(math.sqrt(math.prod(peaks_m(WOOD_ANDERSON))), away_km)
    expected = CALIBRATION.expected([ScaleReading("", "Mj", 0, away_km, 1000)], size)[0]
    # An S that towers over its P, with as sharp an onset, would look like another earthquake.
    large = min(expected - displacement_magnitude(max(peaks_m(LONG_PERIOD)), away_km), 0.1)
    share = float(np.clip(2 * (size - 3.5), 0, 1))
    return 10 ** ((1 - share) * small) * (p_wave + 10 ** (share * large) * s_wave)


def _acceleration(
    rng: np.random.Generator, after_p_s: NDArray[Any], arrival: Truth, magnitude: float, rate_hz: float
) -> NDArray[np.float64]:
    """The P wave and the S wave, each on three components."""

    def burst(after_s: NDArray[Any], decay_s: float, top_hz: float) -> NDArray[Any]:
        envelope = (after_s > 0) * np.exp(-np.abs(after_s) / decay_s)
        # Displacement is flat up to a corner that falls as the source grows.
        corner_hz = float(np.clip(10 ** (2.2 - 0.35 * magnitude), 0.8, 6))
        bands_hz = (0.4, rate_hz / 2), (0, corner_hz), (0, min(top_hz, 0.4 * rate_hz))
        sections = [section for band_hz in bands_hz for section in butterworth(*band_hz, 2, rate_hz)]
        return np.array([filtered(row, sections) for row in envelope * rng.normal(size=(3, len(after_s)))])

    s_delay_s = (arrival.s_ns - arrival.p_ns) / NS
    p_wave = burst(after_p_s, 2 + s_delay_s / 2, 14) * [[1], [0.4], [0.4]]
    s_wave = burst(after_p_s - s_delay_s, max(magnitude - 1.5, 1), 7) * [[2], [6], [6]]
    early = filtered(p_wave[0], butterworth(0, 3, 2, rate_hz))[after_p_s < min(s_delay_s, 4)]
    if not early.any():
        return np.zeros((2, *p_wave.shape))
    displacement_m = np.array([p_wave, s_wave]) * arrival.displacement_m / np.abs(early).max()
    return np.diff(displacement_m, 2, prepend=np.zeros((2, 3, 2))) * rate_hz**2


def write_scenario(
    folder: str | os.PathLike[str],
    stations: Stations | None = None,
    earthquakes: Sequence[Earthquake] | None = None,
) -> Scenario:
    """Simulate a network, and write waveforms/*.mseed, stations.xml, catalog.csv and sites.csv.

    Args:
        folder: Where the files go.
        stations: By default, twelve east of Tehran.
        earthquakes: By default, one M5.8 among them.

    Examples:
        >>> len(write_scenario("drill").stations)
        12
    """
    from obspy import Stream, Trace, UTCDateTime

    stations = stations or scatter_stations(12, 35.72, 52.0, 110)
    earthquakes = earthquakes or [Earthquake(_START_NS + 15 * NS, 35.68, 52.2, 10.0, 5.8)]
    start_ns = min(earthquake.time_ns for earthquake in earthquakes) - 15 * NS
    seconds = (max(earthquake.time_ns for earthquake in earthquakes) - start_ns) / NS + 45
    streams: dict[str, Stream] = {}
    for packet in simulate_packets(stations, earthquakes, start_ns, seconds):
        header = {name: getattr(packet, name) for name in ("network", "station", "location", "channel")}
        header |= {"starttime": UTCDateTime(ns=start_ns), "sampling_rate": packet.rate_hz}
        streams.setdefault(station_code(packet), Stream()).append(Trace(packet.samples, header))
    rows = [(iso(earthquake.time_ns), *earthquake[1:], "simulated") for earthquake in earthquakes]
    sites = ("Tehran", 35.69, 51.39), ("Karaj", 35.83, 50.99), ("Semnan", 35.58, 53.39), ("Qom", 34.64, 50.88)
    names = ["stations.xml", "catalog.csv", "sites.csv", *(f"waveforms/{code}.mseed" for code in streams)]
    with ResultsFolder(Path(folder), "the simulator", names, _is_older_scenario).writing() as scratch:
        (scratch / "waveforms").mkdir()
        for code, stream in streams.items():
            stream.write(str(scratch / "waveforms" / f"{code}.mseed"), format="MSEED", reclen=512)
        _write_station_xml(stations, scratch / "stations.xml")
        write_csv(scratch / "catalog.csv", ("time", *Earthquake._fields[1:], "agency"), rows)
        write_csv(scratch / "sites.csv", ("name", "latitude", "longitude"), sites)
    return Scenario(stations, earthquakes, start_ns, seconds)


def write_swarm(folder: str | os.PathLike[str], count: int = 12, seed: int = 0) -> Scenario:
    """Write the same files for small earthquakes along a fault, about 25 s apart, under ten stations."""
    rng = np.random.default_rng(seed)
    earthquakes = []
    for number, along_km in enumerate(rng.uniform(-10, 10, count)):
        time_ns = _START_NS + round((25 * (number + 1) + rng.uniform(-4, 4)) * NS)
        latitude, longitude = from_plane(35.72, 52.0, along_km, along_km / 2 + rng.normal())
        depth_km, magnitude = round(rng.uniform(5, 12), 1), round(min(2.4 + rng.exponential(0.4), 3.5), 1)
        earthquakes.append(Earthquake(time_ns, round(latitude, 4), round(longitude, 4), depth_km, magnitude))
    return write_scenario(folder, scatter_stations(10, 35.72, 52.0, 60), earthquakes)


def _is_older_scenario(folder: Path) -> bool:
    return _SOURCE.encode() in head(folder / "stations.xml")


def _write_station_xml(stations: Stations, path: Path) -> None:
    from obspy.core import inventory as xml

    sensitivity = xml.InstrumentSensitivity(COUNTS_PER_M_S2, 1.0, "M/S**2", "COUNTS")
    response = xml.Response(instrument_sensitivity=sensitivity)
    networks: dict[str, Any] = {}
    for station in stations:
        network, _, code = station.code.partition(".")
        place = station.latitude, station.longitude, station.elevation_m
        channels = [
            xml.Channel(f"HN{letter}", "", *place, 0, sample_rate=100, response=response) for letter in "ZNE"
        ]
        entry = xml.Station(code, *place, channels=channels, site=xml.Site(f"Simulated {code}"))
        networks.setdefault(network, xml.Network(network)).stations.append(entry)
    xml.Inventory(list(networks.values()), source=_SOURCE).write(str(path), format="STATIONXML")
