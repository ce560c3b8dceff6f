"""What the inputs hold, found from names and headers without decoding any samples."""

import os
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from larzeh.archive.inputs import fdsn, sds
from larzeh.archive.inputs.selection import DAY_NS, Selection, StationCode, station_code
from larzeh.archive.inputs.sources import File, InMemory, Source, by_station
from larzeh.archive.jobs.plan import SPILL_NS, Index
from larzeh.archive.jobs.progress import Progress
from larzeh.errors import InputError
from larzeh.waveforms.blocks import Packet, PacketSpan
from larzeh.waveforms.channels import BROKEN_CLOCK, EARLIEST_NS, LATEST_NS, rate_objection
from larzeh.waveforms.reading import NotWaveformError, find_files, looks_like_waveforms, scan
from larzeh.waveforms.summary import Summary

Input = str | os.PathLike[str] | Packet
OnFound = Callable[[StationCode, Source, int, int, int], None]
"""Takes a station, the source that holds it, the start and end in ns, and the number of samples."""


class Finder:
    """Fills an index, and tells the summary of every input that it leaves out.

    `on_found` takes the index's place. With `trust_names`, an SDS file is not scanned if its first and last
    records agree with its name.
    """

    def __init__(
        self,
        selection: Selection,
        summary: Summary,
        outputs: Collection[Path] = (),
        *,
        on_found: OnFound | None = None,
        trust_names: bool = True,
    ) -> None:
        self.index = Index()
        self.worth_retrying = False
        self._selection, self._summary = selection, summary
        self._outputs = [Path(os.path.realpath(path)) for path in outputs]
        self._on_found, self._trust_names = on_found, trust_names

    def add(self, inputs: Iterable[Input], progress: bool) -> None:
        packets: list[Packet] = []
        files: dict[str, tuple[Path, bool]] = {}
        for given in inputs:
            try:
                if isinstance(given, Packet):
                    packets.append(given)
                elif fdsn.is_service(given):
                    self._add_service(str(given))
                else:
                    for path in self._files(Path(given) if os.fspath(given) else given):
                        files.setdefault(os.path.realpath(path), (path, path == Path(given)))
            except InputError as error:
                self.worth_retrying |= isinstance(error, fdsn.UnavailableError)
                self._summary.skip(str(given), str(error), problem=True)
        self._add_packets(packets)
        with Progress(len(files), "file", "reading headers", progress) as bar:
            for real, (path, named) in files.items():
                if named or not self._is_output(Path(real)):
                    self._add_file(path, named)
                bar.update()

    def _is_output(self, path: Path) -> bool:
        return any(path.is_relative_to(output) for output in self._outputs)

    def _files(self, given: str | os.PathLike[str]) -> list[Path]:
        branches = sds.selected_branches(Path(given), self._selection)
        if branches is None:
            return find_files(given)
        files: list[Path] = []
        for branch in branches:
            with suppress(InputError):  # A station's folder may be empty.
                files += find_files(branch)
        return files

    def _add_service(self, service: str) -> None:
        requests = fdsn.find_requests(service, self._selection)
        if not requests:
            raise InputError(f"{service}: has no such station at that time; check the selection")
        for station, request, start_ns, end_ns in requests:
            self._found(station, request, start_ns, end_ns, 0)

    def _add_packets(self, packets: Sequence[Packet]) -> None:
        for own in by_station(packets).values():
            self._add_stretches(own, InMemory(own))

    def _add_file(self, path: Path, named: bool) -> None:
        absolute = str(path.absolute())
        day = sds.day_file(path)
        if day and not (self._selection.wants(*day.codes) and self._selection.overlaps(*day.reach_ns)):
            return
        if day and (other := sds.disagreement(path, day)):
            is_lost = not self._selection.wants(*other) and other != day.codes
            said = (
                f"its records are of {'.'.join(other)}"
                if other != day.codes
                else "its records are of another day"
            )
            if is_lost:
                self._summary.skip(str(path), f"{said}, unlike its name; select those codes", problem=True)
            else:
                self._summary.warn(f"{path}: {said}, unlike its name; the records were believed")
        elif day and self._trust_names:
            # Compressed samples take a byte or two each.
            station, samples = station_code(*day.codes[:2]), path.stat().st_size if self._on_found else 0
            self._found(station, File(absolute), day.start_ns, day.start_ns + DAY_NS, samples, SPILL_NS)
            return
        try:
            spans = scan(path, lambda text: self._summary.skip(text.partition(": ")[0], text, problem=True))
        except InputError as error:
            is_expected = named or day or looks_like_waveforms(path)
            self._summary.skip(
                str(path), str(error), bool(is_expected) or not isinstance(error, NotWaveformError)
            )
            return
        stations = {station_code(span.network, span.station) for span in spans}
        is_shared = len(stations) > 1 or len({span.start_ns // DAY_NS for span in spans}) > 2
        self._add_stretches(spans, File(absolute, is_shared * sum(span.count for span in spans)))

    def _add_stretches(self, stretches: Iterable[PacketSpan | Packet], source: File | InMemory) -> None:
        for stretch in stretches:
            codes = stretch.network, stretch.station, stretch.location, stretch.channel
            if not self._selection.wants(*codes):
                continue
            if objection := rate_objection(stretch.rate_hz):
                self._summary.skip(".".join(codes), objection)
            elif not EARLIEST_NS < stretch.start_ns < LATEST_NS:
                self._summary.skip(".".join(codes), BROKEN_CLOCK, problem=True)
            else:
                end_ns = max(stretch.start_ns, stretch.last_ns) + 1
                count = stretch.count if isinstance(stretch, PacketSpan) else len(stretch.samples)
                self._found(station_code(*codes[:2]), source, stretch.start_ns, end_ns, count)

    def _found(
        self,
        station: StationCode,
        source: Source,
        start_ns: int,
        end_ns: int,
        samples: int,
        spill_ns: int = 0,
    ) -> None:
        if self._on_found:
            self._on_found(station, source, start_ns - spill_ns, end_ns + spill_ns, samples)
        else:
            self.index.add(station, source, start_ns, end_ns, spill_ns)
