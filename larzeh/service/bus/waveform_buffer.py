"""The last minutes of a node's records and curves, which an operator can ask for over the bus."""

import json
import math
from base64 import b64decode, b64encode
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from larzeh.errors import InputError
from larzeh.pickers.protocol import Curves
from larzeh.picks import Pick, Sensor, station_code
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.miniseed_records import decode_record

VERSION = 1
_MAX_REPLY_BYTES = 300_000
"""For records and again for curves: in base64, both fit the 1 MB that NATS allows by default."""
_MAX_PIECES_PER_S = 60
_FOUR_FRAMES, _TWO_FRAMES, _ONE_FRAME = bytes(256), bytes(128), bytes(64)
_LOOSE_CURVES = 64
_MOST_CHANNELS = 12

_Piece = tuple[int, int, Any, bytes]
"""Last time, first time, what is needed to unpack, and the data."""


class NodeAnswer(NamedTuple):
    """A node's reply as it came, with its station's picks. Decoding it must not take a centre's time."""

    data: bytes | None
    picks: list[Pick]

    def decoded(self) -> tuple[list[Packet], list[Curves], list[Pick]]:
        """The picks come alone if the node did not answer, or cannot be understood."""
        with suppress(InputError):
            if self.data is not None:
                return *read_answer(self.data), self.picks
        return [], [], self.picks


class WaveformBuffer:
    def __init__(self, keep_s: float) -> None:
        self._keep_ns = round(keep_s * NS)
        limit = round(keep_s * _MAX_PIECES_PER_S)
        self._records: dict[str, deque[_Piece]] = defaultdict(lambda: deque(maxlen=limit))
        self._curves: dict[str, deque[_Piece]] = defaultdict(lambda: deque(maxlen=limit))
        self._loose: list[Curves] = []

    def add_record(self, code: str, start_ns: int, last_ns: int, record: bytes) -> None:
        # Empty frames at its end are left out. `rstrip` would take them a byte at a time.
        data = record.removesuffix(_FOUR_FRAMES).removesuffix(_TWO_FRAMES).removesuffix(_ONE_FRAME)
        self._add(self._records[code], (last_ns, start_ns, len(record), data))

    def add_curves(self, curves: Curves) -> None:
        self._loose.append(curves)
        if len(self._loose) >= _LOOSE_CURVES:
            self._pack_curves()

    def _pack_curves(self) -> None:
        """Keep a byte for each value. Many curves are converted for the cost of one."""
        loose, self._loose = self._loose, []
        values = np.concatenate([np.empty(0, np.float32), *(each.values for each in loose)], axis=None)
        data, end = (values * 255).astype(np.uint8).tobytes(), 0
        for curves in loose:
            sensor, start, end = curves.sensor, end, end + curves.values.size
            last_ns = curves.start_ns + round(curves.values.shape[1] * NS / curves.rate_hz)
            piece = last_ns, curves.start_ns, (sensor, curves.rate_hz), data[start:end]
            self._add(self._curves[station_code(sensor)], piece)

    def _add(self, pieces: deque[_Piece], piece: _Piece) -> None:
        pieces.append(piece)
        while pieces and pieces[0][0] < piece[0] - self._keep_ns:
            pieces.popleft()

    def whole_from_ns(self, code: str) -> float:
        """The time from which it has all of a station's channels."""
        pieces = self._records[code]
        return max(piece[0] for piece in islice(pieces, _MOST_CHANNELS)) if pieces else math.inf

    def answer(self, code: str, start_ns: int, end_ns: int, archived: Iterable[bytes] = ()) -> bytes:
        """`archived` are earlier records."""
        self._pack_curves()
        pieces = [*((end_ns, start_ns, len(record), record) for record in archived), *self._records[code]]
        records = _within(pieces, start_ns, end_ns, lambda piece: piece[2])
        curves = _within(self._curves[code], start_ns, end_ns, lambda piece: len(piece[3]) + 100)
        reply = {
            "v": VERSION,
            "records": [b64encode(data.ljust(length, b"\0")).decode() for _, _, length, data in records],
            "curves": [
                {
                    "sensor": sensor,
                    "start_ns": first_ns,
                    "rate_hz": rate_hz,
                    "values": b64encode(data).decode(),
                }
                for _, first_ns, (sensor, rate_hz), data in curves
            ],
        }
        return json.dumps(reply, separators=(",", ":")).encode()


def _within(
    pieces: Sequence[_Piece], start_ns: int, end_ns: int, size: Callable[[_Piece], int]
) -> list[_Piece]:
    chosen, room = [], _MAX_REPLY_BYTES
    for piece in reversed(pieces):
        if piece[0] >= start_ns and piece[1] <= end_ns:
            room -= size(piece)
            if room < 0:
                break
            chosen.append(piece)
    return chosen[::-1]


def read_answer(data: bytes) -> tuple[list[Packet], list[Curves]]:
    try:
        reply = json.loads(data)
        if reply["v"] != VERSION:
            raise ValueError(f"version {reply['v']}; upgrade Larzeh")
        packets = [decode_record(b64decode(record)) for record in reply["records"]]
        curves = [
            Curves(
                Sensor(*map(str, item["sensor"])),
                int(item["start_ns"]),
                float(item["rate_hz"]),
                (np.frombuffer(b64decode(item["values"]), np.uint8).reshape(3, -1) / 255).astype(np.float32),
            )
            for item in reply["curves"]
        ]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"a node's waveforms cannot be read ({error})") from error
    return [packet for packet in packets if packet], curves
