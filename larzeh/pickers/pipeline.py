"""The one path from raw packets to picks, for files, benchmarks and live nodes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from larzeh.errors import InputError
from larzeh.pickers.lookahead import Lookahead
from larzeh.pickers.protocol import BatchPicker, Picker
from larzeh.pickers.second_look import SecondLook
from larzeh.picks import Pick, Sensor
from larzeh.times import NS
from larzeh.waveforms.assembly import Assembler, Batch, End
from larzeh.waveforms.blocks import Block, Packet
from larzeh.waveforms.reading import in_chunks
from larzeh.waveforms.settings import MAX_GAP_S, AssemblySettings, Filler
from larzeh.waveforms.stations import Stations
from larzeh.waveforms.summary import Summary

# How much of the past leads the picker in when one component goes ahead of the others.
_LEAD_IN_S = 20.0
# The noise before a pick that is needed, beyond the picker's delay, to tell it from a fault.
_NOISE_S = 3.0


class Pipeline:
    """Orders, repairs, resamples and aligns packets, and hands all sensors to the picker together.

    With `live`, a pick is declared at the last sample fed, late data is waited for only as long as its
    records can take, and a provisional P comes from the vertical alone while the horizontals are behind.
    `stations` tells which numbered channel is which, and which verticals point down. A picker's
    `second_look` holds each confirmed pick for many seconds, so by default a live pipeline takes none. The
    other keywords are those of `larzeh.waveforms.settings.AssemblySettings`.

    Examples:
        >>> from larzeh.pickers.registry import load_picker
        >>> pipeline = Pipeline(load_picker("stream"), live=True)
        >>> packets = [Packet(*t.id.split("."), t.stats.starttime.ns, 100.0, t.data) for t in obspy.read()]
        >>> [pick.phase for pick in pipeline.feed(packets) + pipeline.flush() if pick.status == "confirmed"]
        ['P', 'S']
    """

    def __init__(
        self,
        picker: Picker,
        live: bool = False,
        *,
        components: Mapping[str, str] | str | None = None,
        max_gap_s: float = MAX_GAP_S,
        max_wait_s: float | None = None,
        reorder_s: float | None = None,
        filler: Filler | None = None,
        stations: Stations | None = None,
        second_look: bool | None = None,
    ) -> None:
        self.picker, self.live = picker, live
        self.summary = Summary(warm_up_s=picker.warm_up_s)
        scale = getattr(picker, "time_scale", 1.0)
        history_s = max(_LEAD_IN_S / scale, picker.delay_s + _NOISE_S / scale)
        self._batching = picker if isinstance(picker, BatchPicker) else None
        batch = self._batching.batch_samples if self._batching else 0
        settings = AssemblySettings(
            live, components, max_gap_s, max_wait_s, reorder_s, filler, history_s, batch, scale
        )
        self._assembler = Assembler(picker.rate_hz, settings, self.summary, stations)
        self._lookahead = Lookahead(picker) if live else None
        is_wanted = not live if second_look is None else second_look
        judge = getattr(picker, "second_look", None) if is_wanted else None
        self._second_look = SecondLook(judge, picker.delay_s) if judge else None
        self._announced: dict[Sensor, dict[str, int]] = {}

    def feed(self, packets: Iterable[Packet]) -> list[Pick]:
        """Give the new announcements, of every status. Samples are not copied: do not write to them after."""
        picks = self._pick(self._assembler.feed(packets))
        return picks + self._lookahead.advance(self._assembler.touched) if self._lookahead else picks

    def flush(self, sensor: Sensor | None = None) -> list[Pick]:
        """End one sensor's record, or every sensor's, and settle what is pending."""
        picks = self._pick(self._assembler.flush(sensor))
        return picks + self._lookahead.flush(sensor) if self._lookahead else picks

    @property
    def sensors(self) -> list[Sensor]:
        return list(self._assembler.aligners)

    def identify(self, packet: Packet) -> tuple[Sensor, str] | None:
        """Give the sensor and the component that a packet is taken for, or None if it is not picked."""
        return self._assembler.identify(packet)

    def heard_ns(self, sensor: Sensor) -> int | None:
        """Give the time of the last sample received on any component."""
        aligner = self._assembler.aligners.get(sensor)
        return aligner.fed_ns if aligner else None

    def picked_ns(self, sensor: Sensor) -> int | None:
        """Give the time of the last sample that the picker has had of all components."""
        aligner = self._assembler.aligners.get(sensor)
        return aligner.picked_ns if aligner else None

    def searched_ns(self, sensor: Sensor) -> tuple[int, int] | None:
        """Give the first and last sample of the latest unbroken span that has been searched for a P."""
        aligner = self._assembler.aligners.get(sensor)
        return aligner.searched_ns if aligner else None

    def wait_s(self, sensor: Sensor) -> float:
        """Give how far the picker can be behind a sensor's newest sample, waiting for a late component."""
        aligner = self._assembler.aligners.get(sensor)
        return aligner.wait_ns / NS if aligner else 0.0

    def problems(self) -> list[str]:
        """Say what keeps channels from being picked now, each with its remedy. Any thread may call it."""
        aligners = list(self._assembler.aligners.values())
        found = [f"{name}: {reason}" for name, reason in list(self.summary.failed.items())]
        if skipped := list(self.summary.skipped.items()):
            picked = {".".join(aligner.sensor[:2]) for aligner in aligners}
            found += [
                f"{name}: {reason}, and its station sends nothing else to pick"
                for name, reason in skipped
                if name.rsplit(".", 2)[0] not in picked
            ]
        return found + [problem for aligner in aligners for problem in aligner.problems()]

    def _pick(self, batches: Iterator[Batch]) -> list[Pick]:
        picks: list[Pick] = []
        for batch in batches:
            if blocks := [item for item in batch if isinstance(item, Block)]:
                picks += self._settled(self.picker.feed(blocks), blocks=blocks)
            if ended := [item.sensor for item in batch if isinstance(item, End)]:
                picks += self._settled(self._ended(ended), ended=ended)
                for sensor in ended:
                    self._announced.pop(sensor, None)
        return picks

    def _ended(self, sensors: list[Sensor]) -> list[Pick]:
        if self._batching:
            return self._batching.flush_all(sensors)
        return [pick for sensor in sensors for pick in self.picker.flush(sensor)]

    def _settled(
        self, picks: list[Pick], blocks: Sequence[Block] = (), ended: Sequence[Sensor] = ()
    ) -> list[Pick]:
        picks = list(self._announce(picks))
        if self._second_look:
            picks = self._second_look.judged(picks, blocks, ended)
        for pick in (pick for pick in picks if pick.status == "confirmed"):
            statistics = self._assembler.aligners[pick.sensor].statistics
            statistics.p_picks += pick.phase == "P"
            statistics.s_picks += pick.phase == "S"
        return picks

    def _announce(self, picks: list[Pick]) -> Iterator[Pick]:
        for pick in filter(None, map(self._vetted, picks)):
            if self._lookahead:
                yield from self._lookahead.reconcile(pick, self._assembler.aligners[pick.sensor])
            else:
                yield pick

    def _vetted(self, pick: Pick) -> Pick | None:
        """Give the pick as the caller should see it, or None for a fault's work that was never announced."""
        aligner = self._assembler.aligners[pick.sensor]
        announced = self._announced.setdefault(pick.sensor, {})
        declared_ns = announced.pop(pick.id, None)
        if pick.status != "withdrawn" and aligner.is_masked(pick.time_ns, pick.declared_ns):
            aligner.statistics.picks_at_edges += pick.status == "confirmed"
            pick = replace(pick, status="withdrawn")
        if declared_ns is None:
            if pick.status == "withdrawn":
                return None
            declared_ns = (self.live and aligner.fed_ns) or pick.declared_ns + aligner.delay_ns
        if pick.status == "provisional":
            announced[pick.id] = declared_ns
        buffers = aligner.buffers
        row = min(buffers) if pick.phase == "P" else min(buffers.keys() - {0}, default=0)
        return replace(pick, declared_ns=declared_ns, channel_code=buffers[row].code.strip())


def record_packets(
    samples_zne: ArrayLike, rate_hz: float, start_ns: int = 0, station: str = ""
) -> list[Packet]:
    samples = np.asanyarray(samples_zne)
    if samples.ndim != 2 or len(samples) != 3:
        raise InputError(f"a record must have the shape (3, samples) in Z, N, E order, not {samples.shape}")
    return [
        Packet("", station, "", code, start_ns, rate_hz, row)
        for code, row in zip("ZNE", samples, strict=True)
    ]


def pick_array(
    picker: Picker,
    samples_zne: ArrayLike,
    rate_hz: float,
    *,
    start_ns: int = 0,
    chunk_s: float | None = None,
    second_look: bool = True,
) -> list[Pick]:
    """Give the confirmed picks of a record of shape (3, n), fed whole or `chunk_s` at a time as if live."""
    packets = record_packets(samples_zne, rate_hz, start_ns)
    pipeline = Pipeline(picker, live=chunk_s is not None, max_wait_s=0, reorder_s=0, second_look=second_look)
    chunks = [packets] if chunk_s is None else in_chunks(packets, chunk_s)
    picks = [pick for chunk in chunks for pick in pipeline.feed(chunk)] + pipeline.flush()
    return [pick for pick in picks if pick.status == "confirmed"]
