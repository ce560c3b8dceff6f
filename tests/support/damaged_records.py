"""Real records, and the forms that archives and live links turn them into."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import obspy
from scipy.signal import resample_poly

from larzeh.pickers.pipeline import Pipeline
from larzeh.picks import Pick
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.reading import find_files, in_chunks, read_packets, trimmed

MODELS = [
    "stream",
    "multitask",
    "stalta",
    "filterpicker",
    "filterpicker-noisy",
    "ar",
    "wavelet-ar",
    "stransform",
]
RECORD_S = 75
ONSET_S = 45
"""The main P wave comes about this far into a record, and faults are put in the noise before it."""
FAULT_S = 14
_RECORDINGS = (
    "pleasant_hill_2019_m4.5",
    "ridgecrest_2019_m7.1",
    "hawaii_2019_m5.3",
    "mesetas_2019_continuous",
)

Record = list[Packet]


def real_records(data: Path) -> list[Record]:
    """Every three-component 100 Hz station of four earthquakes, around its first strong motion."""
    records = []
    for recording in _RECORDINGS:
        for file in find_files(data / "recordings" / recording / "waveforms"):
            packets = read_packets(file)
            if len(packets) == 3 and all(packet.rate_hz == 100 for packet in packets):
                vertical = next(packet for packet in packets if packet.channel.endswith("Z"))
                steps = np.abs(np.diff(vertical.samples.astype(float)))
                onset_ns = vertical.start_ns + int(np.argmax(steps > 0.02 * steps.max())) * NS // 100
                start_ns = max(onset_ns - ONSET_S * NS, *(packet.start_ns for packet in packets))
                records.append(trimmed(packets, start_ns, start_ns + RECORD_S * NS))
    return records


def sample_records() -> list[Record]:
    """ObsPy's example earthquake at half speed, in simulated noise at three stations."""
    records, first = [], round((ONSET_S - 9.4) * 100)
    for number, gain in enumerate((10, 20, 40)):
        rng, record = np.random.default_rng(number), []
        for trace in obspy.read().detrend().taper(0.1).filter("highpass", freq=1):
            samples = rng.normal(0, 250, RECORD_S * 100)
            samples[first:] += gain * resample_poly(trace.data, 2, 1)[: len(samples) - first]
            codes = "XX", f"S{number}", "", trace.stats.channel
            record.append(Packet(*codes, 1_600_000_000 * NS, 100.0, samples.round().astype(np.int32)))
        records.append(record)
    return records


def confirmed(picker, packets: list[Packet], chunk_s: float | None = None) -> list[Pick]:
    pipeline = Pipeline(picker, live=chunk_s is not None, second_look=True)
    chunks = [packets] if chunk_s is None else in_chunks(packets, chunk_s)
    picks = [pick for chunk in chunks for pick in pipeline.feed(chunk)] + pipeline.flush()
    return [pick for pick in picks if pick.status == "confirmed"]


def unmatched(picks: list[Pick], others: list[Pick], tolerance_s: float = 0.05) -> list[Pick]:
    """Those of `picks` that `others` lack."""
    return [
        pick
        for pick in picks
        if not any(
            (other.sensor.station, other.phase) == (pick.sensor.station, pick.phase)
            and abs(other.time_ns - pick.time_ns) <= tolerance_s * NS
            for other in others
        )
    ]


@dataclass(frozen=True)
class Form:
    change: Callable[[Record], Record]
    lossless: bool = False
    fault_s: float | None = None
    """The length of the fault that starts FAULT_S into the record."""


def near_fault(picks: list[Pick], records: list[Record], form: Form) -> list[Pick]:
    """The picks from a second before a form's fault to two seconds after it."""
    return [pick for pick, after_s in _after_fault(picks, records, form) if -1 <= after_s <= form.fault_s + 2]


def at_edges(picks: list[Pick], records: list[Record], form: Form) -> list[Pick]:
    """The picks within a second of either end of a form's fault."""
    return [
        pick
        for pick, after_s in _after_fault(picks, records, form)
        if min(abs(after_s), abs(after_s - form.fault_s)) <= 1
    ]


def _after_fault(picks, records, form):
    starts = {record[0].station: record[0].start_ns for record in records}
    for pick in picks if form.fault_s is not None else []:
        yield pick, (pick.time_ns - starts[pick.sensor.station]) / NS - FAULT_S


def _samples(change, components="ZNE"):
    return lambda record: [
        replace(packet, samples=change(packet.samples)) if packet.channel[-1] in components else packet
        for packet in record
    ]


def _renamed(*codes):
    return lambda record: [replace(p, channel=codes["ZNE".index(p.channel[-1])]) for p in record]


def _then(first, second):
    return lambda record: second(first(record))


def _between(record, start_s, end_s):
    return trimmed(record, record[0].start_ns + round(start_s * NS), record[0].start_ns + round(end_s * NS))


def _gap(seconds, components="ZNE", step=0):
    def change(record):
        gappy = [packet for packet in record if packet.channel[-1] in components]
        after = _samples(lambda samples: samples + step)(_between(gappy, FAULT_S + seconds, RECORD_S + 1))
        return [p for p in record if p.channel[-1] not in components] + _between(gappy, -1, FAULT_S) + after

    return change


def _overwritten(seconds, value, components="ZNE"):
    def change(samples):
        changed = np.ma.array(samples, copy=True) if value is np.ma.masked else samples.astype(float)
        first = FAULT_S * 100
        changed[first : first + round(seconds * 100)] = value(samples) if callable(value) else value
        return changed

    return _samples(change, components)


def _spike(times_noise):
    return lambda samples: samples[FAULT_S * 100] + times_noise * np.diff(samples[: FAULT_S * 100]).std()


def _stuck(samples):
    return samples[FAULT_S * 100 - 1]


def _at_rate(rate_hz):
    ratio = Fraction(str(rate_hz)) / 100

    def change(samples):
        return resample_poly(
            samples - samples[:1000].mean(), ratio.numerator, ratio.denominator, padtype="edge"
        )

    return lambda record: [replace(packet, rate_hz=rate_hz) for packet in _samples(change)(record)]


def _records_of(seconds):
    return lambda record: [packet for chunk in in_chunks(record, seconds) for packet in chunk]


def _shuffled(record):
    packets = _records_of(1.7)(record)
    return [packets[index] for index in np.random.default_rng(0).permutation(len(packets))]


def _overlapped(record):
    return record + _samples(lambda samples: samples + 5000)(_between(record, FAULT_S, FAULT_S + 5))


def _fragments(record):
    return [part for first_s in range(0, RECORD_S, 17) for part in _between(record, first_s, first_s + 16.98)]


def _with_strays(record):
    strays = (("LOG", 0.0), ("BDF", 100.0), ("VMZ", 0.1), ("LHZ", 1.0))
    return record + [replace(record[0], channel=code, rate_hz=rate_hz) for code, rate_hz in strays]


def _clipped(samples):
    centred = samples - samples[:1000].mean()
    return centred.clip(-0.3 * np.abs(centred).max(), 0.3 * np.abs(centred).max())


def _unaligned(record):
    lags = {"Z": 0, "N": 0.73, "E": 3.2}
    return [part for p in record for part in _between([p], lags[p.channel[-1]], RECORD_S + 1)]


_ON_OFFSET = _samples(lambda samples: samples + 5_000_000)

FORMS = {
    "cut into records": Form(_records_of(3.3), True),
    "records shuffled": Form(_shuffled, True),
    "records repeated": Form(lambda record: record + _records_of(7)(record)[3::2], True),
    "overlap with other samples": Form(_overlapped, True, 5),
    "channels Z, 1, 2": Form(_renamed("HHZ", "HH1", "HH2"), True),
    "channels UD, NS, EW": Form(_renamed("UD", "NS", "EW"), True),
    "channels in lower case": Form(_renamed("hhz", "hhn", "hhe"), True),
    "stray channels": Form(_with_strays, True),
    "start 1 ms off": Form(lambda record: [replace(p, start_ns=p.start_ns + 10**6) for p in record], True),
    "start 4 ms off": Form(lambda record: [replace(p, start_ns=p.start_ns + 4 * 10**6) for p in record]),
    "offset of 5 million": Form(_ON_OFFSET, True),
    "int32 near full scale": Form(_samples(lambda samples: samples + (2**31 - 1 - samples.max())), True),
    "scaled by 1e-9": Form(_samples(lambda samples: samples * 1e-9), True),
    "scaled by 1e9": Form(_samples(lambda samples: samples * 1e9), True),
    "starts 3.37 s later": Form(lambda record: _between(record, 3.37, RECORD_S + 1)),
    "components start apart": Form(_unaligned),
    "in fragments": Form(_fragments),
    "gap of 0.3 s": Form(_then(_ON_OFFSET, _gap(0.3)), fault_s=0.3),
    "gap of 2 s": Form(_then(_ON_OFFSET, _gap(2)), fault_s=2),
    "gap of 5 s": Form(_then(_ON_OFFSET, _gap(5)), fault_s=5),
    "gap of 5 s in one horizontal": Form(_then(_ON_OFFSET, _gap(5, "N")), fault_s=5),
    "gap of 1 s with a new offset": Form(_gap(1, step=300_000), fault_s=1),
    "step in the offset": Form(_gap(0, step=300_000), fault_s=0),
    "masked for 1 s": Form(_then(_ON_OFFSET, _overwritten(1, np.ma.masked)), fault_s=1),
    "NaN for 4 s": Form(_overwritten(4, np.nan), fault_s=4),
    "zeros for 0.05 s": Form(_then(_ON_OFFSET, _overwritten(0.05, 0)), fault_s=0.05),
    "zeros for 1 s": Form(_overwritten(1, 0), fault_s=1),
    "zeros for 6 s": Form(_then(_ON_OFFSET, _overwritten(6, 0)), fault_s=6),
    "stuck for 1 s": Form(_overwritten(1, _stuck), fault_s=1),
    "stuck for 6 s": Form(_overwritten(6, _stuck), fault_s=6),
    "spike of 15 deviations": Form(_overwritten(0.01, _spike(15)), fault_s=0),
    "spike to full scale": Form(_overwritten(0.01, -(2**31), "Z"), fault_s=0),
    "clipped at 30%": Form(_samples(_clipped)),
    "dead horizontal": Form(_samples(lambda samples: np.full_like(samples, 77), "E")),
    "vertical only": Form(lambda record: [packet for packet in record if packet.channel[-1] == "Z"]),
    **{f"{rate_hz} Hz": Form(_at_rate(rate_hz)) for rate_hz in (20, 31.25, 31.3, 40, 50, 200, 250, 500)},
}
