"""Picks what a node missed while it was away, on a second connection, in the time that live data leaves.

The live picker starts cold at the present. The backlog's picker is fed from the checkpoints until the live
one has warmed up. In the span that both see, each pick is sent by one of them.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from larzeh.network.messages.station import Heartbeat, Motion, Shaking, StationMessage
from larzeh.picks import Pick
from larzeh.service.node.batching import Batcher, Item
from larzeh.service.node.resume import Checkpoint, Positions
from larzeh.service.node.sources import RecordSource
from larzeh.service.process import race
from larzeh.times import NS

log = logging.getLogger(__name__)

_SLICE_RECORDS = 150
_SLICE_PAUSE_S = 0.002
"""A slice takes about 10 ms, and the pause lets live data go all the way from socket to socket."""
_SAME_PICK_NS = NS
_LEVEL_NS = 2 * NS
"""The backlog's picker has caught up with a station once it is this near to the live one."""
_COLD_NS = 10 * NS
_NEVER = 2**63


def onset_of(message: StationMessage) -> int:
    """The time that a message is about. It is the same for all announcements of one pick."""
    if isinstance(message, Pick):
        return message.time_ns if message.announced_ns is None else message.announced_ns
    if isinstance(message, Heartbeat):
        return message.heard_ns
    return message.start_ns if isinstance(message, Shaking) else message.onset_ns


class _Claim(NamedTuple):
    pick: Pick
    is_live: bool


class Overlap:
    """Decides which of the two pickers sends each message of the stations that have a backlog."""

    def __init__(self, checkpoints: Mapping[str, Checkpoint], warm_up_s: float, settle_s: float) -> None:
        self._sent_until_ns = {code: checkpoint.settled_ns for code, checkpoint in checkpoints.items()}
        self._warm_up_ns, self._settle_ns = round(warm_up_s * NS), round(settle_s * NS)
        self._warm_ns: dict[str, int] = {}
        """From here on, the live picker gives what an unbroken run would."""
        self._live_ns: dict[str, int] = {}
        self._backlog_ns: dict[str, int] = {}
        self._claims: dict[str, dict[str, _Claim]] = defaultdict(dict)
        self.pending = set(checkpoints)

    def note_live(self, items: Iterable[Item]) -> None:
        for item in items:
            if item.code in self.pending:
                self._warm_ns.setdefault(item.code, item.last_ns + self._warm_up_ns)
                self._live_ns[item.code] = item.last_ns

    def note_backlog(self, items: Iterable[Item]) -> None:
        for item in items:
            self._backlog_ns[item.code] = item.last_ns
            if item.packet.start_ns > self._warm_ns.get(item.code, _NEVER) + self._settle_ns:
                self.pending.discard(item.code)

    def lets_through(self, message: StationMessage, code: str, is_live: bool) -> bool:
        if code not in self._sent_until_ns or isinstance(message, Heartbeat):
            return is_live
        onset_ns, warm_ns = onset_of(message), self._warm_ns.get(code, _NEVER)
        if onset_ns >= warm_ns + _SAME_PICK_NS:
            return is_live
        if not is_live and onset_ns < self._sent_until_ns[code]:
            return False  # The earlier run sent it, and this picker is still warming up there.
        if isinstance(message, Pick):
            return self._claim(message, code, is_live)
        if isinstance(message, Motion):
            claim = self._claims[code].get(message.pick_id)
            return claim is not None and claim.is_live == is_live
        return True

    def _claim(self, pick: Pick, code: str, is_live: bool) -> bool:
        claims = self._claims[code]
        if claim := claims.get(pick.id):
            if claim.is_live == is_live and pick.status == "withdrawn":
                del claims[pick.id]
            return claim.is_live == is_live
        if pick.status == "withdrawn":
            return not is_live  # The earlier run may have announced it.
        is_level = (
            code in self.pending and self._backlog_ns.get(code, 0) >= self._live_ns.get(code, 0) - _LEVEL_NS
        )
        # With no noise heard before it, the live picker may take an S or a coda for a new P.
        is_cold = onset_of(pick) < self._warm_ns.get(code, _NEVER) - self._warm_up_ns + _COLD_NS
        rivals = (other for other, by_live in claims.values() if by_live != is_live)
        if (is_live and (is_level or is_cold)) or any(_is_same(pick, o) for o in rivals):
            return False
        claims[pick.id] = _Claim(pick, is_live)
        return True


def _is_same(one: Pick, other: Pick) -> bool:
    is_near = abs(onset_of(one) - onset_of(other)) < _SAME_PICK_NS
    return is_near and (one.sensor, one.phase) == (other.sensor, other.phase)


class Backlog:
    """One source's backlog, with its own connection and positions."""

    def __init__(
        self, overlap: Overlap, positions: Positions, batcher: Batcher, source: RecordSource
    ) -> None:
        self.overlap, self.positions, self.source = overlap, positions, source
        self._batcher = batcher
        source.label = "backlog source"

    async def run(
        self,
        live: RecordSource,
        live_batcher: Batcher,
        process: Callable[[Sequence[Item]], None],
        give_up_s: float,
    ) -> None:
        # A server that allows one connection must give it to the live feed.
        while live.problem:
            await asyncio.sleep(0.05)
        try:
            await race(self.source.run(), self._work(live_batcher, process, give_up_s))
        except TimeoutError:
            log.error("the backlog could not be fetched", extra={"cause": self.source.problem})
        else:
            log.info("the backlog is picked", extra={"server": self.source.server})

    async def _work(self, live: Batcher, process: Callable[[Sequence[Item]], None], give_up_s: float) -> None:
        overlap, progress_s = self.overlap, time.monotonic()
        while overlap.pending:
            await asyncio.sleep(_SLICE_PAUSE_S)
            if live.is_behind:
                progress_s = time.monotonic()
                continue
            async with asyncio.timeout(give_up_s):
                items = await self._batcher.take(_SLICE_RECORDS)
            if wanted := [item for item in items if item.code in overlap.pending]:
                process(wanted)
                overlap.note_backlog(wanted)
                progress_s = time.monotonic()
            elif items and time.monotonic() - progress_s > self.source.patience_s:
                return  # The stations that are left have stopped.
