"""A SeedLink v3 and v4 server that plays a playlist, for drills and tests."""

import asyncio
import json
import logging
import re
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from xml.etree import ElementTree

from seedlink_client.streams import v3_to_v4_selector
from seedlink_client.time_utils import parse_timestring

from larzeh.service.seedlink.client import V3_SEQUENCES, V4_HEADER
from larzeh.service.seedlink.schedule import Playlist, ScheduledRecord
from larzeh.times import from_datetime
from larzeh.waveforms.formats.miniseed_records import pack_text

log = logging.getLogger(__name__)

ORGANIZATION = "Larzeh replay"
"""The second line of the greeting, by which a node knows that the data is not live."""

_MAX_COMMAND_BYTES = 4096
_RECORDS_PER_WRITE = 1000
_SHORTEST_SLEEP_S = 0.002
_LONGEST_SLEEP_S = 0.5


class _RefusedError(Exception):
    """A command gets ERROR, with this v4 code."""


@dataclass
class _Request:
    """What a client asked of the stations that match one STATION command."""

    stations: list[str]
    selectors: list[str] = field(default_factory=list)
    sequence: int | None = None
    start_ns: int | None = None
    end_ns: int | None = None

    def selects(self, stream: str) -> bool:
        wanted = [pattern for pattern in self.selectors if pattern[0] != "!"] or ["*"]
        barred = [pattern[1:] for pattern in self.selectors if pattern[0] == "!"]
        return any(fnmatchcase(stream, p) for p in wanted) and not any(fnmatchcase(stream, p) for p in barred)


class ReplayServer:
    """Plays once `wait_for` clients have asked for data. Records that are due stay there to resume from."""

    def __init__(self, playlist: Playlist, *, wait_for: int = 1, versions: Sequence[int] = (3, 4)) -> None:
        self.playlist, self.versions = playlist, versions
        self._awaited = wait_for
        self._playing = asyncio.Event()

    async def listen(self, host: str, port: int) -> asyncio.Server:
        server = await asyncio.start_server(self._serve, host, port)
        if not self._awaited:
            self._play()
        return server

    async def join(self) -> None:
        self._awaited -= 1
        if self._awaited == 0:
            self._play()
        await self._playing.wait()

    def _play(self) -> None:
        self.playlist.start()
        self._playing.set()
        log.info("playing", extra={"duration_s": self.playlist.duration_s})

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        client = _Client(self, writer)
        try:
            with suppress(OSError, asyncio.CancelledError):
                async for line in _lines(reader):
                    if not client.obey(line):
                        break
                    await writer.drain()
        finally:
            client.close()


async def _lines(reader: asyncio.StreamReader) -> AsyncIterator[str]:
    """Commands, which clients end with CR, LF or both."""
    rest = b""
    while len(rest) <= _MAX_COMMAND_BYTES and (chunk := await reader.read(_MAX_COMMAND_BYTES)):
        *lines, rest = re.split(rb"[\r\n]", rest + chunk)
        for line in lines:
            if text := line.decode("ascii", "replace").strip():
                yield text


class _Client:
    def __init__(self, server: ReplayServer, writer: asyncio.StreamWriter) -> None:
        self._server, self._playlist, self._writer = server, server.playlist, writer
        self._version = min(server.versions)
        self._requests: list[_Request] = []
        self._uni_station = _Request(list(self._playlist.streams))
        self._batch = self._dial_up = False
        self._sending: asyncio.Task[None] | None = None
        protocols = " ".join(f"SLPROTO:{'4.0' if v == 4 else '3.1'}" for v in sorted(server.versions)[::-1])
        self._software = f"SeedLink v{'4.0' if 4 in server.versions else '3.1'} (Larzeh) :: {protocols}"

    def close(self) -> None:
        if self._sending:
            self._sending.cancel()
        self._writer.close()

    def obey(self, line: str) -> bool:
        """Act on one command. False ends the connection."""
        verb, *words = line.split()
        verb = verb.upper()
        if verb == "BYE":
            return False
        if verb == "INFO":
            self._info(words[0].upper() if words else "")
        elif self._sending:
            pass
        elif verb == "HELLO":
            self._writer.write(f"{self._software}\r\n{ORGANIZATION}\r\n".encode())
        elif verb in ("END", "ENDFETCH"):
            self._dial_up |= verb == "ENDFETCH"
            self._start()
        else:
            self._negotiate(verb, words)
        return True

    def _negotiate(self, verb: str, words: list[str]) -> None:
        silent = self._batch
        try:
            self._set(verb, words)
            reply = "OK"
        except _RefusedError as refusal:
            reply = f"ERROR {refusal}" if self._version == 4 else "ERROR"
        except (ValueError, IndexError, TypeError, OverflowError):
            reply = "ERROR ARGUMENTS" if self._version == 4 else "ERROR"
        if not silent and not self._sending:
            self._writer.write(f"{reply}\r\n".encode())

    def _set(self, verb: str, words: list[str]) -> None:
        request = self._requests[-1] if self._requests else self._uni_station
        if verb == "SLPROTO" and words == ["4.0"] and 4 in self._server.versions:
            self._version = 4
        elif verb == "USERAGENT":
            pass
        elif verb == "BATCH" and self._version == 3:
            self._batch = True
        elif verb == "STATION":
            self._add_stations(words)
        elif self._version == 4 and not self._requests:
            raise _RefusedError("UNEXPECTED" if verb in ("SELECT", "DATA") else "UNSUPPORTED")
        elif verb == "SELECT":
            request.selectors = [*request.selectors, self._selector(words[0])] if words else []
        elif verb == "DATA" or (verb in ("FETCH", "TIME") and self._version == 3):
            self._set_start(request, verb, words)
        else:
            raise _RefusedError("UNSUPPORTED")

    def _add_stations(self, words: list[str]) -> None:
        pattern = words[0] if self._version == 4 else f"{words[1] if words[1:] else '*'}_{words[0]}"
        known = self._playlist.streams
        stations = [pattern] if pattern in known else [name for name in known if fnmatchcase(name, pattern)]
        self._requests.append(_Request(stations))
        if not stations and self._version == 3:
            raise _RefusedError("ARGUMENTS")

    def _selector(self, text: str) -> str:
        sign = "!" if text.startswith("!") else ""
        pattern, _, kind = text.removeprefix("!").partition(".")
        if self._version == 3:
            if len(pattern) == 1:
                pattern, kind = "???", pattern
            # In v3 a location is two characters, and ? also matches a blank one.
            converted = v3_to_v4_selector(
                pattern[2:] if len(pattern) == 5 and pattern[:2] == "??" else pattern
            )
            if converted is None:
                raise _RefusedError("ARGUMENTS")
            pattern, kind = converted, f"2{kind}"
        return sign + (pattern if fnmatchcase("2D", f"{kind}*") else "nothing")

    def _set_start(self, request: _Request, verb: str, words: list[str]) -> None:
        if words and verb != "TIME":
            first, *words = words
            request.sequence = 0 if first.upper() == "ALL" else int(first, 10 if self._version == 4 else 16)
            if request.sequence < 0:
                raise _RefusedError("ARGUMENTS")
        times = [from_datetime(parse_timestring(word)) for word in words]
        request.start_ns, request.end_ns = [*times, None, None][:2]
        self._dial_up |= verb == "FETCH"
        if not self._requests:
            self._requests.append(request)
            self._start()

    def _start(self) -> None:
        self._sending = asyncio.create_task(self._send())

    def _first_index(self, request: _Request, station: str, present: int) -> int:
        sequence, playlist = request.sequence, self._playlist
        following = playlist.next_sequence(station)
        if sequence is not None and self._version == 3:
            sequence = following - (following - sequence) % V3_SEQUENCES
        if sequence is not None and 0 <= sequence <= following:
            by_number = playlist.index_of(station, sequence)
            if self._version == 3 or request.start_ns is None:
                return by_number
            return max(by_number, playlist.index_at(request.start_ns))
        return present if request.start_ns is None else playlist.index_at(request.start_ns)

    async def _send(self) -> None:
        playlist = self._playlist
        present = playlist.released()
        await self._server.join()
        wanted = {
            (station, stream): (self._first_index(request, station, present), request.end_ns)
            for request in reversed(self._requests)
            for station in request.stations
            for stream in playlist.streams[station]
            if request.selects(stream)
        }
        cursor = min((first for first, _ in wanted.values()), default=present)
        stop = self._stop_index()
        with suppress(OSError):
            while stop is None or cursor < stop:
                until = min(playlist.released(), cursor + _RECORDS_PER_WRITE)
                self._writer.write(self._frames(range(cursor, until), wanted))
                await self._writer.drain()
                cursor = max(cursor, until)
                wait_s = playlist.wait_s(cursor)
                if wait_s is None and stop is not None:
                    break
                await asyncio.sleep(_LONGEST_SLEEP_S if wait_s is None else max(wait_s, _SHORTEST_SLEEP_S))
            self._writer.write(b"END")

    def _stop_index(self) -> int | None:
        ends = [request.end_ns for request in self._requests if request.end_ns is not None]
        if self._dial_up:
            return self._playlist.released()
        if ends and len(ends) == len(self._requests):
            return self._playlist.index_at(max(ends) + self._playlist.longest_ns + 1)
        return None

    def _frames(self, indices: range, wanted: dict[tuple[str, str], tuple[int, int | None]]) -> bytes:
        frames = []
        for index in indices:
            entry = self._playlist[index]
            first, end_ns = wanted.get((entry.station, entry.stream), (index + 1, None))
            if index >= first and (end_ns is None or entry.start_ns <= end_ns):
                frames.append(self._frame(entry))
        return b"".join(frames)

    def _frame(self, entry: ScheduledRecord) -> bytes:
        if self._version == 3:
            return b"SL%06X%b" % (entry.sequence % V3_SEQUENCES, entry.record)
        return _v4_frame(b"2D", entry.sequence, entry.station, entry.record)

    def _info(self, level: str) -> None:
        streams = self._playlist.streams if level in ("STATIONS", "STREAMS") else {}
        if self._version == 4:
            self._writer.write(self._json_info(level, streams))
            return
        records = pack_text(self._xml_info(level, streams), time.time_ns())
        for number, record in enumerate(records, 1):
            self._writer.write((b"SLINFO  " if number == len(records) else b"SLINFO *") + record)

    def _json_info(self, level: str, streams: dict[str, set[str]]) -> bytes:
        reply: dict[str, object] = {"software": self._software, "organization": ORGANIZATION}
        if streams:
            reply["station"] = [
                {"id": station, "description": "", "start_seq": 0}
                | {"end_seq": self._playlist.next_sequence(station)}
                | ({"stream": [_json_stream(name) for name in sorted(names)]} if level == "STREAMS" else {})
                for station, names in sorted(streams.items())
            ]
        elif level == "CAPABILITIES":
            reply["capability"] = ["SLPROTO:4.0", "TIME"]
        elif level != "ID":
            reply["error"] = {"code": "ARGUMENTS", "message": "ask for ID, CAPABILITIES, STATIONS or STREAMS"}
        return _v4_frame(b"JE" if "error" in reply else b"JI", 0, "", json.dumps(reply).encode())

    def _xml_info(self, level: str, streams: dict[str, set[str]]) -> str:
        root = ElementTree.Element("seedlink", software=self._software, organization=ORGANIZATION)
        if level == "CAPABILITIES":
            for name in ("dialup", "multistation", "window-extraction", "info:id", "info:streams"):
                ElementTree.SubElement(root, "capability", name=name)
        for station, names in sorted(streams.items()):
            network, _, code = station.partition("_")
            element = ElementTree.SubElement(root, "station", name=code, network=network, description="")
            for name in sorted(names) if level == "STREAMS" else []:
                location, *channel = name.split("_")
                ElementTree.SubElement(
                    element, "stream", location=location, seedname="".join(channel), type="D"
                )
        return '<?xml version="1.0"?>' + ElementTree.tostring(root, encoding="unicode")


def _json_stream(name: str) -> dict[str, str]:
    return {"id": name, "format": "2", "subformat": "D"}


def _v4_frame(kind: bytes, sequence: int, station: str, payload: bytes) -> bytes:
    return V4_HEADER.pack(b"SE", kind, len(payload), sequence, len(station)) + station.encode() + payload
