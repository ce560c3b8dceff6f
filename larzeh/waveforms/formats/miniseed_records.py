"""Packets to miniSEED records and back, one record at a time."""

import json
import math
import struct
from datetime import timedelta
from functools import lru_cache
from sys import intern

import numpy as np
from pymseed import DataEncoding, MS3Record, clibmseed, ffi, sourceid2nslc

from larzeh.errors import InputError
from larzeh.times import to_datetime
from larzeh.waveforms.blocks import Packet, Quality

RECORD_BYTES = 512
MIN_RATE_HZ = 10
V2_CODE_LENGTHS = (2, 5, 2, 3)
_STEIM2_LIMIT = 2**28
_WHOLE_SECONDS = struct.Struct(">HHBBB")
_START_TIME_OFFSET = 20
_CALIBRATION, _TIME_QUESTIONABLE, _CLOCK_LOCKED = 1, 2, 4
_HANDLE = ffi.typeof("MS3Record **")
_PARSE_FLAGS = clibmseed.MSF_UNPACKDATA | clibmseed.MSF_VALIDATECRC
_SAMPLE_TYPES: dict[bytes, np.dtype] = {
    b"i": np.dtype(np.int32),
    b"f": np.dtype(np.float32),
    b"d": np.dtype(np.float64),
}


def full_record_s(size: int, rate_hz: float) -> float:
    """How long a record of this many bytes can take to fill: Steim-2 packs up to 105 samples in 64 bytes."""
    return max(size // 64 - 1, 1) * 105 / rate_hz


class RecordDecoder:
    """Decodes one record after another in the same memory, for one thread.

    A node does this for every record, and pymseed's MS3Record takes several times as long as its C calls.
    """

    def __init__(self) -> None:
        self._handle = ffi.gc(ffi.new(_HANDLE), clibmseed.msr3_free)

    def decode(self, payload: bytes) -> Packet | None:
        """The samples of a miniSEED 2 or 3 record, or None for a log or another record that has none."""
        try:
            if status := clibmseed.msr3_parse(payload, len(payload), self._handle, _PARSE_FLAGS, 0):
                raise ValueError(
                    "it is cut short" if status > 0 else ffi.string(clibmseed.ms_errorstr(status)).decode()
                )
            record = self._handle[0]
            kind, rate_hz = _SAMPLE_TYPES.get(record.sampletype), clibmseed.msr3_sampratehz(record)
            if kind is None or not 0 < rate_hz < math.inf:
                return None
            samples = np.frombuffer(ffi.buffer(record.datasamples, record.numsamples * kind.itemsize), kind)
            quality = quality_of(
                record.flags, ffi.string(record.extra).decode() if record.extralength else ""
            )
            network, station, location, channel = codes_of(ffi.string(record.sid).decode())
        except ValueError as error:
            raise InputError(f"not a miniSEED record: {error}") from error
        return Packet(network, station, location, channel, record.starttime, rate_hz, samples.copy(), quality)


def decode_record(payload: bytes) -> Packet | None:
    return RecordDecoder().decode(payload)


@lru_cache(maxsize=1024)
def quality_of(flags: int, extra: str) -> Quality | None:
    """What miniSEED 3's flags and extra headers say, if anything. libmseed puts version 2's there too."""
    try:
        fdsn = json.loads(extra or "{}").get("FDSN", {})
        marks, percent = fdsn.get("Flags", {}), fdsn.get("Time", {}).get("Quality")
        clipped = bool(marks.get("AmplifierSaturation") or marks.get("DigitizerClipping"))
    except (ValueError, AttributeError, RecursionError):  # In version 3, extra headers can hold anything.
        clipped, percent = False, None
    quality = Quality(
        calibration=bool(flags & _CALIBRATION),
        clipped=clipped,
        time_questionable=bool(flags & _TIME_QUESTIONABLE),
        clock_locked=bool(flags & _CLOCK_LOCKED),
        timing_percent=percent if type(percent) is int and 0 <= percent <= 100 else None,
    )
    return None if quality == Quality() else quality


@lru_cache(maxsize=65536)
def codes_of(source_id: str) -> tuple[str, str, str, str]:
    """Network, station, location and channel. An id that is not the FDSN's is taken for a station."""
    try:
        network, station, location, channel = sourceid2nslc(source_id)
    except ValueError:
        return "", source_id, "", ""
    # A code of under three letters comes back with its parts still apart, as in U_D_.
    # Thousands of channels that share their texts keep them in the processor's cache.
    return intern(network), intern(station), intern(location), intern(channel.replace("_", ""))


def source_id_of(network: str, station: str, location: str, channel: str) -> str:
    """pymseed's own would drop the spaces after a short channel code, which version 2 needs."""
    channel = channel.ljust(3)
    return "FDSN:" + "_".join([network, station, location, channel[0], channel[1], channel[2:]])


def pack(packet: Packet) -> list[bytes]:
    """512-byte miniSEED 2 records, which is what every SeedLink client reads."""
    codes = packet.codes
    if any(
        len(code) > limit or not code.isascii() for code, limit in zip(codes, V2_CODE_LENGTHS, strict=True)
    ):
        raise InputError(
            f"{'.'.join(codes)}: SeedLink v3 holds codes of at most 2, 5, 2 and 3 letters; shorten them"
        )
    samples = packet.samples
    if samples.dtype.kind == "f":
        samples, kind, encoding = samples.astype(np.float32), "f", DataEncoding.FLOAT32
    else:
        small = samples.min() > -_STEIM2_LIMIT and samples.max() < _STEIM2_LIMIT
        samples, kind = samples.astype(np.int32), "i"
        encoding = DataEncoding.STEIM2 if small else DataEncoding.INT32
    record = _header(source_id_of(*codes), packet.start_ns, encoding)
    record.samprate = packet.rate_hz
    if quality := packet.quality:
        record.flags = quality.calibration | quality.time_questionable << 1 | quality.clock_locked << 2
        if quality.clipped:
            record.set_extra_header("/FDSN/Flags/DigitizerClipping", True)
        if quality.timing_percent is not None:
            record.set_extra_header("/FDSN/Time/Quality", quality.timing_percent)
    return list(record.generate(samples, kind))


def pack_text(text: str, time_ns: int) -> list[bytes]:
    """Log records, in which SeedLink v3 wraps its INFO replies."""
    return list(
        _header("FDSN:SL_INFO__I_N_F", time_ns // 10**9 * 10**9, DataEncoding.TEXT).generate(text, "t")
    )


def _header(source_id: str, start_ns: int, encoding: int) -> MS3Record:
    record = MS3Record(reclen=RECORD_BYTES, encoding=encoding)
    record.formatversion = 2
    record.sourceid = source_id
    record.starttime = start_ns
    return record


def shifted(record: bytes, seconds: int) -> bytes:
    """A record from `pack`, dated some whole seconds later."""
    end = _START_TIME_OFFSET + _WHOLE_SECONDS.size
    return record[:_START_TIME_OFFSET] + _later(record[_START_TIME_OFFSET:end], seconds) + record[end:]


@lru_cache(maxsize=64)
def _later(stamp: bytes, seconds: int) -> bytes:
    year, day, hour, minute, second = _WHOLE_SECONDS.unpack(stamp)
    since_new_year = timedelta(days=day - 1, hours=hour, minutes=minute, seconds=second + seconds)
    moment = (to_datetime(0).replace(year=year) + since_new_year).timetuple()
    return _WHOLE_SECONDS.pack(moment.tm_year, moment.tm_yday, moment.tm_hour, moment.tm_min, moment.tm_sec)
