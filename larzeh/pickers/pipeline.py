"""The one path from raw packets to picks, for files, benchmarks and live nodes."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from larzeh.errors import InputError
from larzeh.pickers.protocol import Picker
from larzeh.picks import Pick, Sensor
from larzeh.waveforms.assembly import Assembler, Batch, End
from larzeh.waveforms.blocks import Block, Packet
from larzeh.waveforms.reading import in_chunks
from larzeh.waveforms.settings import MAX_GAP_S, Filler, Settings
from larzeh.waveforms.summary import Summary


class Pipeline:
    """Orders, mends, resamples and aligns packets, and hands all sensors to the picker together.

    With `live`, a pick is declared at the last sample fed, and late data is waited for only briefly.
    The keywords are those of `larzeh.waveforms.settings.Settings`.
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
    ) -> None:
        self.picker, self.live = picker, live
        self.summary = Summary(warm_up_s=picker.warm_up_s)
        settings = Settings(live, components, max_gap_s, max_wait_s, reorder_s, filler)
        self._assembler = Assembler(picker.rate_hz, settings, self.summary)
        self._announced: dict[Sensor, dict[str, int]] = {}

    def feed(self, packets: Iterable[Packet]) -> list[Pick]:
        """New announcements of every status. Samples are not copied, so do not write to them afterwards."""
        return self._pick(self._assembler.feed(packets))

    def flush(self, sensor: Sensor | None = None) -> list[Pick]:
        """End one sensor's record, or every sensor's, and settle what is pending."""
        return self._pick(self._assembler.flush(sensor))

    @property
    def sensors(self) -> list[Sensor]:
        return list(self._assembler.aligners)

    def heard_ns(self, sensor: Sensor) -> int | None:
        """The time of the last sample received on any component."""
        aligner = self._assembler.aligners.get(sensor)
        return aligner.fed_ns if aligner else None

    def picked_ns(self, sensor: Sensor) -> int | None:
        """The time of the last sample that the picker has had."""
        aligner = self._assembler.aligners.get(sensor)
        return aligner.picked_ns if aligner else None

    def _pick(self, batches: Iterator[Batch]) -> list[Pick]:
        picks: list[Pick] = []
        for batch in batches:
            if blocks := [item for item in batch if isinstance(item, Block)]:
                picks += filter(None, map(self._vetted, self.picker.feed(blocks)))
            for end in (item for item in batch if isinstance(item, End)):
                picks += filter(None, map(self._vetted, self.picker.flush(end.sensor)))
                self._announced.pop(end.sensor, None)
        return picks

    def _vetted(self, pick: Pick) -> Pick | None:
        """The pick as the caller should see it, or None if it is a fault's work and was never announced."""
        aligner = self._assembler.aligners[pick.sensor]
        announced = self._announced.setdefault(pick.sensor, {})
        declared_ns = announced.pop(pick.id, None)
        if pick.status != "withdrawn" and aligner.is_scarred(pick.time_ns, pick.declared_ns):
            aligner.tally.picks_at_edges += pick.status == "confirmed"
            pick = replace(pick, status="withdrawn")
        if declared_ns is None:
            if pick.status == "withdrawn":
                return None
            declared_ns = (self.live and aligner.fed_ns) or pick.declared_ns + aligner.delay_ns
        if pick.status == "provisional":
            announced[pick.id] = declared_ns
        elif pick.status == "confirmed":
            aligner.tally.p_picks += pick.phase == "P"
            aligner.tally.s_picks += pick.phase == "S"
        return replace(pick, declared_ns=declared_ns)


def pick_array(
    picker: Picker, samples_zne: ArrayLike, rate_hz: float, *, start_ns: int = 0, chunk_s: float | None = None
) -> list[Pick]:
    """The confirmed picks of one record of shape (3, n), fed whole or `chunk_s` at a time as if live."""
    samples = np.asanyarray(samples_zne)
    if samples.ndim != 2 or len(samples) != 3:
        raise InputError(f"a record must have the shape (3, samples) in Z, N, E order, not {samples.shape}")
    packets = [
        Packet("", "", "", code, start_ns, rate_hz, row) for code, row in zip("ZNE", samples, strict=True)
    ]
    pipeline = Pipeline(picker, live=chunk_s is not None, max_wait_s=0, reorder_s=0)
    chunks = [packets] if chunk_s is None else in_chunks(packets, chunk_s)
    picks = [pick for chunk in chunks for pick in pipeline.feed(chunk)] + pipeline.flush()
    return [pick for pick in picks if pick.status == "confirmed"]
