"""What the headers of SAC, K-NET, GSE2 and recorders' own files say about their instruments."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.instruments import (
    DERIVATIVES,
    Gain,
    Instrument,
    Quantity,
    nearest_component,
    quantity_of_channel,
)

NM_PER_M = 1e9
_SAC_QUANTITIES: dict[int, Quantity] = {6: "displacement", 7: "velocity", 8: "acceleration"}
_OBSPY_OUTPUTS: dict[str, Quantity] = {"DISP": "displacement", "VEL": "velocity", "ACC": "acceleration"}
# No record peaks under this in nm, nm/s or nm/s², so a smaller peak is in some other unit.
_LEAST_PEAK_NM: dict[Quantity, float] = {"displacement": 10, "velocity": 100, "acceleration": 5000}
_LEAST_COUNTS_PER_UNIT = 1e3
_LEAST_ACCELEROMETER_HZ = 20.0
# Fairfield's nodes number their channels from 2, and their vertical counts downward.
_RG16 = {
    "2": Instrument(90, 0, None, "Z"),
    "3": Instrument(0, 0, None, "N"),
    "4": Instrument(0, 90, None, "E"),
}


def header_instrument(stats: Any) -> Instrument | None:
    """The orientation and the gain in an ObsPy trace's header, or None if it gives neither."""
    dip_deg = azimuth_deg = gain = None
    removed: Any = None
    if "sac" in stats:
        dip_deg, azimuth_deg = _angles(stats.sac.get("cmpinc"), stats.sac.get("cmpaz"))
        gain = _sac_gain(stats.sac, stats.channel)
        # Some programs declare a quantity for plain counts too, but those are whole.
        if gain and gain.counts_per_unit == NM_PER_M and stats.sac.get("depmax", 0) % 1:
            removed = "response"
    elif "gse2" in stats:
        dip_deg, azimuth_deg = _angles(stats.gse2.get("vang"), stats.gse2.get("hang"))
        gain = _gse2_gain(stats)
    elif "knet" in stats or stats.get("kinemetrics_evt", {}).get("chan_natfreq", 0) > _LEAST_ACCELEROMETER_HZ:
        gain = _gain(1 / stats.calib, "acceleration") if stats.calib not in (0, 1) else None
    elif stats.get("_format") == "RG16":
        return _RG16.get(stats.channel[-1:])
    if dip_deg is None and gain is None:
        return None
    component = nearest_component(stats.channel, dip_deg, azimuth_deg)
    return Instrument(dip_deg, azimuth_deg, gain, component, removed)


def as_processed(header: Instrument | None, trace: Any) -> Instrument | None:
    """The header of a trace in memory, with the gain that ObsPy's list of its processing leaves it."""
    steps = " ".join(trace.stats.get("processing", ()))
    if not re.search(r" (integrate|differentiate|simulate|normalize)\(", steps):
        if output := re.search(r" remove_response\(.*?output='(DISP|VEL|ACC)'", steps, re.DOTALL):
            gain = Gain(1.0, _OBSPY_OUTPUTS[output[1]])
            return (header or Instrument())._replace(gain=gain, removed="response")
        if " remove_sensitivity(" in steps:
            return (header or Instrument())._replace(gain=None, removed="sensitivity")
    if header and header.gain and not header.removed and trace.data.dtype.kind == "f":
        # Fractions are no longer the counts that the gain is for.
        return header._replace(gain=None) if (trace.data[:1000] % 1).any() else header
    return header


def reconciled(packets: Sequence[Packet]) -> list[Packet]:
    """The packets, with no orientation from the headers of a sensor whose channels would share one.

    Unknown angles are often written as 0, which in SAC and GSE2 makes every channel a vertical.
    """
    if not any(packet.header and packet.header.component for packet in packets):
        return list(packets)
    directions: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for packet in packets:
        component = packet.header and packet.header.component
        directions[_sensor(packet)][packet.channel] = component or packet.channel[-1:].upper()
    taken = {sensor: Counter(own.values()) for sensor, own in directions.items()}
    return [
        replace(packet, header=packet.header._replace(dip_deg=None, azimuth_deg=None, component=None))
        if packet.header and taken[_sensor(packet)][packet.header.component or ""] > 1
        else packet
        for packet in packets
    ]


def _sensor(packet: Packet) -> tuple[str, ...]:
    return packet.network, packet.station, packet.location, packet.channel[:-1].upper()


def _angles(from_up_deg: float | None, azimuth_deg: float | None) -> tuple[float | None, float | None]:
    if from_up_deg is None or not 0 <= from_up_deg <= 180:
        return None, None
    is_known = azimuth_deg is not None and -360 <= azimuth_deg <= 360 and azimuth_deg != -1
    return float(from_up_deg) - 90, float(azimuth_deg) if is_known and azimuth_deg is not None else None


def _gain(counts_per_unit: float, quantity: Quantity) -> Gain | None:
    size = abs(float(counts_per_unit))
    return Gain(size, quantity, sign=1 if counts_per_unit > 0 else -1) if 0 < size < math.inf else None


def _sac_gain(sac: Any, channel: str) -> Gain | None:
    """SAC itself never uses `scale`. Data centres put counts per SI unit there, and ObsPy the inverse."""
    declared = _SAC_QUANTITIES.get(sac.get("idep"))
    quantity, scale = declared or quantity_of_channel(channel), float(sac.get("scale") or 1)
    extremes = [float(sac.get(name, 0)) for name in ("depmin", "depmax")]
    peak = max(map(abs, extremes))
    if quantity is None or not 1 <= peak < math.inf:
        return None
    # Removing a response declares the quantity, and may leave the old scale behind.
    if scale != 1 and (not declared or all(value.is_integer() for value in extremes)):
        if abs(scale) >= _LEAST_COUNTS_PER_UNIT:
            return _gain(scale, quantity)
        if abs(scale) <= 1 / _LEAST_COUNTS_PER_UNIT:
            return _gain(1 / scale, quantity)
        return _gain(NM_PER_M / scale, quantity) if declared else None
    return _gain(NM_PER_M, quantity) if declared and peak >= _LEAST_PEAK_NM[quantity] else None


def _gse2_gain(stats: Any) -> Gain | None:
    """GSE2 gives nm of displacement for one count, at a period inside the sensor's flat band."""
    quantity, period_s = quantity_of_channel(stats.channel), stats.gse2.get("calper") or 0
    if quantity is None or stats.calib in (0, 1) or not period_s > 0:
        return None
    return _gain(NM_PER_M / stats.calib / (2 * math.pi / period_s) ** DERIVATIVES[quantity], quantity)
