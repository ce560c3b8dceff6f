"""Ground motion of the early P wave, measured from a sensor's recent vertical samples."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from larzeh.network.messages.station import MOTION_STEP_S, Motion
from larzeh.network.node.artefacts import ARTEFACTS, Noise, Verdict, judge
from larzeh.picks import Sensor
from larzeh.seismology.clipping import first_clipped
from larzeh.seismology.conversion import (
    WIDEST_HZ,
    Conversion,
    Samples,
    band,
    calibration,
    rounded,
)
from larzeh.seismology.ground_motion import on_grid
from larzeh.signal.filters import filtered
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.instruments import Gain, Quantity, quantity_of_channel

P_WINDOW_S = 4.0
LEAD_S = 20.0
"""How long the filters run before the onset."""

# The relations were made with the first. The others are for when long-period noise hides the P wave.
_BANDS_HZ = ((WIDEST_HZ, 3.0), (0.3, 3.0), (1.0, 3.0), (3.0, 9.0))
_CLEAR_OF_NOISE = 3.0
_WIDE_BAND_SNR = 4.0
_NOISE_S = 4.0
_MIN_LEAD_S = 1.0
_MIN_RATE_HZ = 8.0


class Record(NamedTuple):
    """Unbroken samples, with the onset at the index `onset`."""

    counts: Samples
    onset: int
    rate_hz: float

    @property
    def window_s(self) -> float:
        return round((len(self.counts) - self.onset) / self.rate_hz, 3)

    def before(self, samples: Samples, seconds: float) -> Samples:
        # It stops short of the onset, since a pick may be a little late.
        end = self.onset - round(0.2 * self.rate_hz)
        return samples[max(end - round(seconds * self.rate_hz), 0) : end]


def record_around(packets: Iterable[Packet], onset_ns: int) -> Record | None:
    """What the packets, in any order, hold of the lead and the P window. None if that is too little."""
    start_ns, end_ns = onset_ns - round(LEAD_S * NS), onset_ns + round(P_WINDOW_S * NS)
    packets = [packet for packet in packets if packet.start_ns < end_ns]
    if not packets or packets[-1].rate_hz < _MIN_RATE_HZ:
        return None
    rate_hz = packets[-1].rate_hz
    onset, counts = round(LEAD_S * rate_hz), on_grid(packets, start_ns, end_ns, rate_hz)
    low, high = _unbroken(counts, onset, bridge=max(2, round(0.05 * rate_hz)))
    if onset - low < _MIN_LEAD_S * rate_hz or high - onset < MOTION_STEP_S * rate_hz + 2:
        return None
    return Record(counts[low:high], onset - low, rate_hz)


def _unbroken(counts: Samples, onset: int, bridge: int) -> tuple[int, int]:
    """The run of samples around the onset. Holes of up to `bridge` samples, as from jitter, are filled."""
    known = np.isfinite(counts).nonzero()[0]
    if len(known) and known[-1] - known[0] < len(known) and known[0] <= onset <= known[-1]:
        return int(known[0]), int(known[-1]) + 1
    for run in np.split(known, np.flatnonzero(np.diff(known) > bridge + 1) + 1):
        if len(run) and run[0] <= onset <= run[-1]:
            low, high = int(run[0]), int(run[-1]) + 1
            if len(run) < high - low:
                counts[low:high] = np.interp(np.arange(low, high), run, counts[run])
            return low, high
    return onset, onset


def measure(record: Record, sensor: Sensor, pick_id: str, onset_ns: int, gain: Gain | None) -> Motion:
    """The wave's shape, and with a gain its peaks."""
    calibrated = gain and calibration(gain, sensor.channel + "Z", record.rate_hz)
    quantity = calibrated.quantity if calibrated else quantity_of_channel(sensor.channel) or "velocity"
    centred = record.counts - record.before(record.counts, LEAD_S).mean()
    short_period = filtered(centred, band(quantity, quantity, record.rate_hz, 1.0))
    velocity = short_period
    if quantity != "velocity":
        velocity = filtered(short_period, band(quantity, "velocity", record.rate_hz, 0.5))
    clipped_at = first_clipped(record.counts, record.onset)
    verdict = _verdict(record, clipped_at)
    motion = Motion(
        sensor,
        pick_id,
        onset_ns,
        record.window_s,
        snr=rounded(min(_rms(short_period[record.onset :]) / _rms(record.before(short_period, 2.0)), 1e9)),
        frequency_hz=_frequency_hz(record, velocity),
        spike=_is_spike(record),
        clipped=clipped_at is not None,
        rise_s=_rise_s(record, short_period),
        artefact=verdict if verdict in ARTEFACTS else None,
        undecided=verdict == "undecided",
    )
    return _with_peaks(motion, record, centred, calibrated) if calibrated else motion


def _verdict(record: Record, clipped_at: int | None) -> Verdict:
    """A clipped earthquake looks like a train of steps, so it is judged by what came before that."""
    before = record.before(record.counts, _NOISE_S)
    wave = record.counts[record.onset - round(0.3 * record.rate_hz) : clipped_at]
    return judge(wave - before.mean(), record.rate_hz, Noise.of(before))


def _with_peaks(motion: Motion, record: Record, centred: Samples, sensor: Conversion) -> Motion:
    ground = sensor.ground(centred)

    def convert(wanted: Quantity, *corners_hz: float) -> Samples:
        return filtered(ground, band(sensor.quantity, wanted, record.rate_hz, *corners_hz))

    # Under a weak onset, as in a coda, long periods belong to what came before.
    bands_hz = _BANDS_HZ if motion.snr >= _WIDE_BAND_SNR else _BANDS_HZ[2:]
    for highpass_hz, lowpass_hz in (corners for corners in bands_hz if corners[1] < record.rate_hz / 2):
        displacement_m = convert("displacement", highpass_hz, lowpass_hz)
        peaks_m = np.maximum.accumulate(np.abs(displacement_m[record.onset :]))
        noise_m = np.abs(record.before(displacement_m, max(_NOISE_S, 0.6 / highpass_hz))).max()
        if peaks_m[-1] >= _CLEAR_OF_NOISE * noise_m:
            break
    if not peaks_m[-1] + noise_m < 1e6:
        return motion
    steps = np.arange(1, int(min(record.window_s, P_WINDOW_S) / MOTION_STEP_S + 1e-6) + 1)
    ends = np.minimum(np.round(steps * MOTION_STEP_S * record.rate_hz).astype(int), len(peaks_m)) - 1
    return replace(
        motion,
        displacements_m=tuple(map(rounded, peaks_m[ends].tolist())),
        noise_m=rounded(noise_m),
        highpass_hz=max(highpass_hz, rounded(sensor.lowest_hz)),
        velocity_m_s=rounded(np.abs(convert("velocity", highpass_hz)[record.onset :]).max()),
        acceleration_m_s2=rounded(np.abs(convert("acceleration", WIDEST_HZ)[record.onset :]).max()),
    )


def _frequency_hz(record: Record, velocity: Samples) -> float | None:
    """The mean frequency of what the arrival adds to the noise. Distance strips it down to about 1 Hz."""
    acceleration = np.diff(velocity, prepend=velocity[0]) * record.rate_hz
    slow, fast = (
        _rms(samples[record.onset :]) ** 2 - _rms(record.before(samples, 2.0)) ** 2
        for samples in (velocity, acceleration)
    )
    return rounded(math.sqrt(max(fast, 0) / slow) / (2 * math.pi)) if slow > 0 else None


def _rise_s(record: Record, short_period: Samples) -> float:
    swing = np.abs(short_period[record.onset :]) / _rms(record.before(short_period, 2.0))
    return round(float(np.argmax(swing > 20)) / record.rate_hz, 1) if swing.max() > 100 else 0.0


def _is_spike(record: Record) -> bool:
    """A jump after which the trace is quiet again within a second, as ground never is."""
    start, end = record.onset - round(0.3 * record.rate_hz), record.onset + round(record.rate_hz)
    jumps = np.abs(np.diff(record.counts[start:end]))
    return bool(_rms(jumps[-max(len(jumps) // 4, 2) :]) < 0.025 * jumps.max())


def _rms(samples: Samples) -> float:
    return math.sqrt(samples @ samples / len(samples)) or 1e-30
