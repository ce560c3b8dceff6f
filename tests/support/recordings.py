"""Network recordings with a catalogue, and what a node says of them."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from obspy.signal.trigger import aic_simple
from scipy.signal import butter, sosfilt

from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Event
from larzeh.network.messages.station import StationMessage
from larzeh.network.node import Node
from larzeh.network.simulator import Earthquake, scatter_stations, truth
from larzeh.pickers.protocol import Picker
from larzeh.seismology.geometry import distance_km
from larzeh.tables.rows import read_table
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.instruments import Gain
from larzeh.waveforms.reading import in_chunks, read_packets
from larzeh.waveforms.records import full_records, in_rounds
from larzeh.waveforms.stations import Stations, read_stations

Rounds = list[tuple[int, list[StationMessage]]]
"""A node's messages, with the data time at which each batch was sent."""


class Recording(NamedTuple):
    packets: list[Packet]
    stations: Stations
    earthquakes: list[Earthquake]


def read_earthquakes(folder: Path) -> list[Earthquake]:
    """The catalogue, with 20 km for a depth that it lacks and NaN for a magnitude."""
    path = folder / "catalog.csv"
    if not path.exists() or len(path.read_text().strip().splitlines()) < 2:
        return []
    return [
        Earthquake(
            row.time_ns("time"),
            row.number("latitude"),
            row.number("longitude"),
            row.number("depth_km") if row.has("depth_km") else 20.0,
            row.number("magnitude") if row.has("magnitude") else math.nan,
        )
        for row in read_table(path, ["time", "latitude", "longitude"])
    ]


def read_recording(folder: Path) -> Recording:
    packets = [packet for path in sorted(folder.glob("waveforms/*")) for packet in read_packets(path)]
    return Recording(packets, read_stations(folder / "stations.xml"), read_earthquakes(folder))


def node_rounds(recording: Recording, picker: Picker, packet_s: float | None = None) -> Rounds:
    """Plays it through a live node, as full records or in packets of that length."""
    node, rounds, now_ns = Node(picker, recording.stations), [], 0
    packets = recording.packets
    for batch in in_chunks(packets, packet_s) if packet_s else in_rounds(full_records(packets)):
        now_ns = max(now_ns, *(packet.last_ns for packet in batch))
        rounds.append((now_ns, node.feed(batch)))
    return [*rounds, (now_ns, node.flush())]


def noise_network(folder: Path, width_km: float = 60.0) -> Recording:
    """Each file as one station, its stretches end to end from a common start, with a broadband's gain."""
    paths = sorted(folder.glob("*/*.mseed"))
    gains = (Gain(6e8, "velocity"),)
    stations = [replace(each, gains=gains) for each in scatter_stations(len(paths), 35, 52, width_km)]
    packets = []
    for path, station in zip(paths, stations, strict=True):
        network, code = station.code.split(".")
        starts_ns: dict[str, int] = {}
        for packet in sorted(read_packets(path), key=lambda packet: packet.start_ns):
            start_ns = starts_ns.get(packet.channel, 1_500_000_000 * NS)
            packets.append(replace(packet, network=network, station=code, start_ns=start_ns))
            starts_ns[packet.channel] = packets[-1].last_ns + 10 * NS
    return Recording(packets, Stations(stations), [])


def error_km(event: Event | Alert, earthquake: Earthquake) -> float:
    return float(distance_km(event.latitude, event.longitude, earthquake.latitude, earthquake.longitude))


def p_arrivals_ns(recording: Recording) -> list[int]:
    """The main shock's P at each station, by no picker under test: the AIC onset near its due time."""
    arrivals_ns: dict[str, int] = {}
    for packet in recording.packets:
        station = recording.stations.at(f"{packet.network}.{packet.station}")
        if station is None or not packet.channel.endswith("Z"):
            continue
        due_ns = truth(recording.earthquakes[0]._replace(magnitude=5), station).p_ns
        first, last = (round(((due_ns - packet.start_ns) / NS + s) * packet.rate_hz) for s in (-3, 2))
        if first > 0 and last < len(packet.samples):
            highpass = butter(2, 1, "highpass", fs=packet.rate_hz, output="sos")
            samples = sosfilt(highpass, packet.samples[:last] - np.mean(packet.samples[:first]))[first:]
            onset = first + 5 + int(aic_simple(samples)[5:-5].argmin())
            arrivals_ns.setdefault(station.code, packet.start_ns + round(onset * NS / packet.rate_hz))
    return sorted(arrivals_ns.values())
