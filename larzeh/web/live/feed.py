"""Server-sent events for any number of viewers.

Each alert is encoded once, and a viewer is only a position in the list of them. A slow viewer
therefore costs no memory and holds up nobody else.
"""

import asyncio
import json
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import quote

from larzeh.network.messages.alert import Alert

KEPT_ALERTS = 1000
_START = "start"


def frame(name: str, body: Any, frame_id: str | None = None) -> bytes:
    id_line = f"id: {frame_id}\n" if frame_id else ""
    return f"{id_line}event: {name}\ndata: {json.dumps(body, separators=(',', ':'))}\n\n".encode()


@dataclass
class _Entry:
    position: int
    alert: Alert
    describe: Callable[[Alert], Any]

    @cached_property
    def id(self) -> str:
        # An alert's own name, unlike a counter, still means the same after a restart.
        return f"{quote(self.alert.id, safe='')}/{self.alert.version}"

    @cached_property
    def encoded(self) -> bytes:
        return frame("alert", self.describe(self.alert), self.id)


class Feed:
    def __init__(self, describe: Callable[[Alert], Any]) -> None:
        self.viewers = 0
        self._describe = describe
        self._entries: list[_Entry] = []
        self._latest: dict[str, _Entry] = {}
        self._added = 0
        self._status = b""
        self._news = asyncio.Event()

    def alerts(self) -> list[Alert]:
        return [entry.alert for entry in self._entries]

    def latest(self) -> dict[str, Alert]:
        """The newest version of each event's alert."""
        return {event_id: entry.alert for event_id, entry in self._latest.items()}

    def add(self, alert: Alert) -> None:
        known = self._latest.get(alert.id)
        if known and known.alert.version >= alert.version:
            return
        self._added += 1
        self._entries.append(_Entry(self._added, alert, self._describe))
        self._latest[alert.id] = self._entries[-1]
        if len(self._entries) > KEPT_ALERTS:
            oldest = self._entries.pop(0)
            if self._latest[oldest.alert.id] is oldest:
                del self._latest[oldest.alert.id]
        self._wake()

    def set_status(self, status: dict[str, Any]) -> None:
        self._status = frame("status", status)
        self._wake()

    async def stream(
        self, last_id: str | None, status: Callable[[], dict[str, Any]], follow: bool = True
    ) -> AsyncIterator[bytes]:
        """What was missed since `last_id`, or else the current alerts; a status; then all that follows."""
        self.viewers += 1
        try:
            position, sent_status, news = self._added, self._status, self._news
            yield self._opening(last_id, status())
            while follow:
                await news.wait()
                missed = self._entries[position - self._added :] if position < self._added else []
                # The status goes first: it may be older than an alert, and would then deny it.
                frames = [self._status] if self._status is not sent_status else []
                frames += [entry.encoded for entry in missed]
                position, sent_status, news = self._added, self._status, self._news
                yield b"".join(frames)
        finally:
            self.viewers -= 1

    def _opening(self, last_id: str | None, status: dict[str, Any]) -> bytes:
        seen = (
            next((e.position for e in reversed(self._entries) if e.id == last_id), None) if last_id else None
        )
        if last_id == _START:
            missed = self._entries
        elif seen is not None:
            missed = [entry for entry in self._entries if entry.position > seen]
        else:
            missed = sorted(
                (self._latest[event_id] for event_id in status["alerts"]), key=lambda e: e.position
            )
        newest_id = self._entries[-1].id if self._entries else _START
        return b"".join(
            [b"retry: 1000\n\n", *(e.encoded for e in missed), frame("status", status, newest_id)]
        )

    def _wake(self) -> None:
        news, self._news = self._news, asyncio.Event()
        news.set()
