"""What a centre knows of its nodes, and when its operators are paged."""

import math
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from larzeh.network.alerts.notices import Notice, fault_notice, heartbeat_notice
from larzeh.network.association.station_status import LIVE_S
from larzeh.service.bus.status import NodeStatus
from larzeh.service.monitoring import problem_key

HEARTBEAT_S = 60.0
_SILENT_S = 10.0
_FORGOTTEN_S = 86400.0
"""A node that has been silent this long is taken to have been removed."""
_MAX_NODES = 100_000


class Health(NamedTuple):
    """What is wrong, as of the last review. It is replaced whole, so any thread may read it."""

    blocking: list[str]
    """What keeps this centre from warning at all."""
    degraded: list[str]
    """Its other problems."""
    network: list[str]
    """Those of the nodes and the other centres."""
    stations: list[str]
    suspects: dict[str, str]
    """The reason for each suspect station, in one word."""

    @property
    def own(self) -> list[str]:
        return self.blocking + self.degraded


class KnownNode(NamedTuple):
    status: NodeStatus
    heard_s: float

    @property
    def is_silent(self) -> bool:
        return time.monotonic() - self.heard_s > _SILENT_S


class Nodes:
    """The last status of each node that has been heard."""

    def __init__(self) -> None:
        self.known: dict[str, KnownNode] = {}
        self._stations: dict[str, tuple[int | None, float]] = {}
        """How far each station's data has been heard, and since when."""

    def hear(self, name: str, status: NodeStatus) -> None:
        if name in self.known or len(self.known) < _MAX_NODES:
            self.known[name] = KnownNode(status, time.monotonic())

    def living(self) -> dict[str, NodeStatus]:
        return {name: node.status for name, node in self.known.items() if not node.is_silent}

    def with_silence(self, stations: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """The centre's rows for its stations, of which none is live that fell silent with its node.

        Nor is one that has long been silent by the wall clock, since a drill's clock stops with its data.
        """
        now_s = time.monotonic()
        silent = (node for node in self.known.values() if node.is_silent)
        gone_s = {code: node.heard_s + _SILENT_S / 2 for node in silent for code in node.status.stations}
        rows = []
        for row in stations:
            code, until_ns = row["code"].upper(), row["heard_until_ns"]
            if code not in self._stations or self._stations[code][0] != until_ns:
                self._stations[code] = until_ns, now_s
            is_heard = self._stations[code][1] > max(now_s - LIVE_S, gone_s.get(code, -math.inf))
            rows.append(row if is_heard else row | {"live": False})
        return rows

    def problems(self) -> list[str]:
        since_s = time.monotonic() - _FORGOTTEN_S
        self.known = {name: node for name, node in self.known.items() if node.heard_s > since_s}
        return [
            f"the node {name} is silent" if node.is_silent else f"node {name}: {problem}"
            for name, node in self.known.items()
            for problem in ([""] if node.is_silent else node.status.problems)
        ]

    def station_problems(self) -> list[str]:
        return [problem for status in self.living().values() for problem in status.station_problems]


class Pager:
    """Pages for a fault that has stood for `after_s`, and again once it has been gone as long.

    So a fault that comes and goes gives one page, and a restart of a few seconds gives none.
    """

    def __init__(self, centre: str, exercise: bool, after_s: float) -> None:
        self._centre, self._exercise, self._after_s = centre, exercise, after_s
        self._since_s: dict[str, float] = {}
        self._paged: dict[str, tuple[str, float]] = {}
        """The words of each fault that was paged, and when it was last seen."""
        self._heartbeat_s: float | None = None

    def review(self, faults: Iterable[str], now_s: float) -> list[Notice]:
        """Take the faults that stand at the monotonic time `now_s`, and give the notices that are due."""
        standing, before = {problem_key(fault): fault for fault in faults}, set(self._paged)
        self._since_s = {key: self._since_s.get(key, now_s) for key in standing}
        for key, fault in standing.items():
            if key in self._paged or now_s - self._since_s[key] >= self._after_s:
                self._paged[key] = fault, now_s
        gone = [key for key, (_, seen_s) in self._paged.items() if now_s - seen_s >= self._after_s]
        cleared, notices = [self._paged.pop(key)[0] for key in gone], []
        if self._paged.keys() != before:
            paged = [fault for fault, _ in self._paged.values()]
            notices.append(fault_notice(paged, cleared, self._centre, self._exercise, time.time_ns()))
        if self._heartbeat_s is None or now_s - self._heartbeat_s >= HEARTBEAT_S:
            self._heartbeat_s = now_s
            notices.append(heartbeat_notice(self._centre, self._exercise, time.time_ns()))
        return notices
