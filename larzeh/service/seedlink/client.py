"""One SeedLink v3 or v4 connection: the greeting, the requests, and the frames that follow.

EarthScope's client cannot trust a private authority or resume v4 by number and time together, and it starts a
task for each record. So only its selector and record-length functions are used here.
"""

import asyncio
import re
import ssl
import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from seedlink_client import SeedLinkError
from seedlink_client.mseed import detect_record_length
from seedlink_client.streams import v3_to_v4_selector, v4_to_v3_selector

from larzeh import __version__
from larzeh.errors import UsageError
from larzeh.service.bus.streams import MAX_RECORD_BYTES
from larzeh.service.config import SEEDLINK_PORT, SourceConfig, host_and_port
from larzeh.times import to_datetime
from larzeh.waveforms.formats.miniseed_records import RECORD_BYTES

V3_SEQUENCES = 0x1000000
V4_HEADER = struct.Struct("<2s2sIQB")
_V3_HEADER_BYTES = 8
_DETECT_BYTES = 64
_TLS_PORT = 18500
_READ_BYTES = 1 << 17
_LARGEST_FRAME_BYTES = 1 << 24
_BATCH_FROM_STATIONS = 50
"""From here on, v3's round trip for each command costs more than its replies are worth."""
_V3_NUMBER = re.compile(rb"[0-9A-Fa-f]{6}")
_PLAIN_512 = re.compile(rb"(?s).{6}[DRQM].{39}\x00\x30(\x03\xe8.{4}|\x03\xe9\x00\x38.{4}\x03\xe8.{4})\x09")
"""The opening of a big-endian miniSEED 2 record of 512 bytes, which is what nearly every v3 frame holds."""

Frames = list[tuple[int, bytes]]
"""Records with their sequence numbers."""


class Start(NamedTuple):
    """Where a station's data is to start. With neither field, it starts with the next record to be made."""

    after: int | None = None
    """The sequence number of the last record received."""
    time_ns: int | None = None
    by_time: bool = False
    """Ask by time alone, and by number only if the server cannot."""


def tls_context(config: SourceConfig) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=config.ca)
    except OSError as error:
        raise UsageError(f"{config.ca}: not a certificate in PEM form; ask the server's operator") from error


class SeedLinkClient:
    def __init__(self, config: SourceConfig, address: str) -> None:
        self._config, self._address = config, address
        self._writer: asyncio.StreamWriter | None = None
        self._rest = b""
        self.version, self.software, self.organization = 3, "", ""

    async def connect(self) -> None:
        config = self._config
        host, port = host_and_port(self._address, SEEDLINK_PORT, ["seedlink"])
        uses_tls = bool(config.ca or port == _TLS_PORT) if config.tls is None else config.tls
        try:
            async with asyncio.timeout(config.connect_timeout_s):
                self._reader, self._writer = await asyncio.open_connection(
                    host, port, ssl=tls_context(config) if uses_tls else None, limit=_READ_BYTES
                )
        except ssl.SSLCertVerificationError as error:
            remedy = (
                "set this source's `ca` to the PEM file of its authority, and use the certificate's host name"
            )
            raise SeedLinkError(
                f"its certificate is not trusted ({error.verify_message}); {remedy}"
            ) from None
        except ssl.SSLError as error:
            remedy = "check the port, or set `tls: false`"
            raise SeedLinkError(f"it does not speak TLS ({error.reason}); {remedy}") from None
        self.software = await self._ask("HELLO")
        self.organization = await self._reply()
        if not self.software.lower().startswith("seedlink"):
            raise SeedLinkError(f"not a SeedLink server: it answered {self.software[:60]!r}")
        self.version = config.protocol or (4 if re.search(r"SLPROTO:4|SeedLink v4", self.software) else 3)
        if self.version == 4:
            await self._require("SLPROTO 4.0", "it does not speak version 4; set `protocol: 3`")
            await self._ask(f"USERAGENT larzeh/{__version__}")
            if secret := config.secret():
                login = f"USERPASS {config.user} {secret}" if config.user else f"JWT {secret}"
                await self._require(f"AUTH {login}", "it refuses the login; check `user` and `password`")

    def close(self) -> None:
        if self._writer:
            self._writer.transport.abort()

    async def request(self, starts: Mapping[str, Start]) -> dict[str, str]:
        """Ask for these NET.STA codes and start the data. Gives what the server refused, by station."""
        selects = [f"SELECT {self._selector(text)}" for text in self._config.channels]
        plans = {code: [self._station(code), *selects, self._data(start)] for code, start in starts.items()}
        refused: dict[str, str] = {}
        if self.version == 4:  # It lets a client send commands without waiting for each reply.
            self._send(*(command for plan in plans.values() for command in plan))
            for code, plan in plans.items():
                for command in plan:
                    if not (reply := await self._reply()).startswith("OK"):
                        refused.setdefault(code, _refusal(command, reply))
        elif len(plans) >= _BATCH_FROM_STATIONS and (await self._ask("BATCH")).startswith("OK"):
            self._send(*(command for plan in plans.values() for command in plan))
        else:
            for code, plan in plans.items():
                if cause := await self._request_v3(plan, starts[code]):
                    refused[code] = cause
        if len(refused) == len(plans) and all("STATION" in cause for cause in refused.values()):
            raise SeedLinkError(f"it has none of the stations ({next(iter(refused.values()))})")
        self._send("END")
        return refused

    async def _request_v3(self, plan: Sequence[str], start: Start) -> str | None:
        cause = None
        for command in plan:
            reply = await self._ask(command)
            if not reply.startswith("OK") and command.startswith("TIME"):
                reply = await self._ask(self._data(start._replace(by_time=False)))
            if not reply.startswith("OK"):
                cause = cause or _refusal(command, reply)
                if command.startswith("STATION"):
                    break
        return cause

    def _station(self, code: str) -> str:
        network, station = code.split(".")
        return f"STATION {network}_{station}" if self.version == 4 else f"STATION {station} {network}"

    def _selector(self, text: str) -> str:
        sign, pattern = "!" * text.startswith("!"), text.removeprefix("!")
        convert = v3_to_v4_selector if self.version == 4 else v4_to_v3_selector
        return sign + (convert(pattern) or pattern)

    def _data(self, start: Start) -> str:
        form = "%Y-%m-%dT%H:%M:%S.%fZ" if self.version == 4 else "%Y,%m,%d,%H,%M,%S"
        time = "" if start.time_ns is None else to_datetime(start.time_ns).strftime(form)
        if start.by_time:
            return f"DATA ALL {time}" if self.version == 4 else f"TIME {time}"
        if start.after is None:
            return "DATA"
        number = str(start.after + 1) if self.version == 4 else f"{(start.after + 1) % V3_SEQUENCES:06X}"
        return f"DATA {number} {time}".strip()

    def _send(self, *commands: str) -> None:
        assert self._writer is not None
        self._writer.write("".join(f"{command}\r\n" for command in commands).encode())

    async def _ask(self, command: str) -> str:
        self._send(command)
        return await self._reply()

    async def _require(self, command: str, problem: str) -> None:
        if not (await self._ask(command)).startswith("OK"):
            raise SeedLinkError(problem)

    async def _reply(self) -> str:
        async with asyncio.timeout(self._config.connect_timeout_s):
            line = await self._reader.readline()
        if not line:
            raise SeedLinkError("the server closed the connection")
        return line.decode("ascii", "replace").strip()

    async def read(self) -> Frames:
        """Wait for the next records."""
        split = split_v4 if self.version == 4 else split_v3
        records: Frames = []
        while not records:
            chunk = await self._reader.read(_READ_BYTES)
            if not chunk:
                raise SeedLinkError("the server closed the connection")
            records, self._rest = split(self._rest + chunk)
        return records


def _refusal(command: str, reply: str) -> str:
    return f"the server answered {reply[:80]!r} to {command}"


def split_v3(data: bytes) -> tuple[Frames, bytes]:
    """The whole frames in `data`, and what is left."""
    records, at = [], 0
    while len(data) - at >= _V3_HEADER_BYTES + _DETECT_BYTES and data.startswith(b"SL", at):
        start = at + _V3_HEADER_BYTES
        end = start + (RECORD_BYTES if _PLAIN_512.match(data, start) else _record_length(data, start))
        if end > len(data):
            break
        if not data.startswith(b"SLINFO", at):
            if not _V3_NUMBER.fullmatch(data, at + 2, start):
                raise SeedLinkError(f"the server sent {data[at:start]!r} in place of a frame's number")
            records.append((int(data[at + 2 : start], 16), data[start:end]))
        at = end
    return records, _rest(data, at, b"SL", bool(records))


def _record_length(data: bytes, start: int) -> int:
    """A damaged record is taken to have the usual length, so that the next one is found."""
    try:
        found = detect_record_length(data[start : start + RECORD_BYTES])
    except SeedLinkError:
        found = None
    return found[0] if found and found[0] <= MAX_RECORD_BYTES else RECORD_BYTES


def split_v4(data: bytes) -> tuple[Frames, bytes]:
    """The whole frames in `data` that hold miniSEED, and what is left."""
    records: list[tuple[int, bytes]] = []
    at = 0
    while len(data) - at >= V4_HEADER.size:
        signature, form, size, sequence, id_size = V4_HEADER.unpack_from(data, at)
        start = at + V4_HEADER.size + id_size
        if size > _LARGEST_FRAME_BYTES and signature == b"SE" and not records:
            raise SeedLinkError(f"the server announced a frame of {size} bytes")
        if signature != b"SE" or start + size > len(data):
            break
        at = start + size
        if form[0] in b"23" and size <= MAX_RECORD_BYTES:
            records.append((sequence, data[start:at]))
    return records, _rest(data, at, b"SE", bool(records))


def _rest(data: bytes, at: int, signature: bytes, has_records: bool) -> bytes:
    if not has_records and not signature.startswith(data[at : at + 2]):
        raise SeedLinkError(f"the server sent {data[at : at + 60]!r} in place of data")
    return data[at:]
