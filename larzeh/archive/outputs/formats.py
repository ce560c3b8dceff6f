"""Picks in the forms that the next tool reads. Each writer streams, so memory does not grow with them."""

import codecs
import itertools
import json
import logging
import os
import re
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

from larzeh.archive.outputs.columns import AMPLITUDE, BASIC, PROBABILITY, Column
from larzeh.errors import listed
from larzeh.files import atomic_path
from larzeh.picks import Pick, Sensor, station_code
from larzeh.seismology.duplicates import one_per_station
from larzeh.tables.writing import write_rows
from larzeh.times import NS, iso, to_datetime

NONLINLOC_QUIET_S = 60
NONLINLOC_ERROR_S = {"P": 0.1, "S": 0.2}

_SUFFIXES = {
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".xml", ".quakeml", ".qml"], "quakeml"),
    **dict.fromkeys([".obs", ".nll"], "nonlinloc"),
}
_PARQUET_GROUP_ROWS = 50_000
_PYOCTO = (
    Column("station", lambda pick: station_code(pick.sensor)),
    Column("phase"),
    Column("time", lambda pick: to_datetime(pick.time_ns).timestamp(), ".6f"),
    PROBABILITY,
)
# GaMMA weights each pick by `prob`, and takes a time with no zone as UTC.
_GAMMA = (
    Column("id", lambda pick: station_code(pick.sensor)),
    Column("timestamp", lambda pick: iso(pick.time_ns).removesuffix("Z")),
    Column("type", lambda pick: pick.phase.lower()),
    Column("prob", lambda pick: PROBABILITY.text(pick) or "1.0"),
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Extras:
    columns: Sequence[Column] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)
    sensors: Collection[Sensor] = ()
    """Every sensor that the picks may come from."""


def format_of(path: str | os.PathLike[str] | None) -> str:
    return _SUFFIXES.get(Path(path or "").suffix.lower(), "csv")


def write_picks(
    picks: Iterable[Pick],
    path: str | os.PathLike[str] | None = None,
    form: str | None = None,
    extras: Extras | None = None,
) -> None:
    """Write picks in time order to a file, which appears whole, or to standard output."""
    extras = extras or Extras()
    if isinstance(picks, Collection) and not extras.sensors:
        extras = replace(extras, sensors={pick.sensor for pick in picks})
    with opened(path) as file:
        WRITERS[form or format_of(path)](picks, file, extras)


@contextmanager
def opened(path: str | os.PathLike[str] | None) -> Iterator[IO[bytes]]:
    """A file that appears whole or not at all, or standard output."""
    if path is None:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        yield file


def station_labels(ids: Iterable[str], separator: str) -> dict[str, str]:
    """For each NET.STA, a name for programs that know no networks: STA, unless two networks share it."""
    codes = {name: name.partition(".")[::2] for name in ids}
    networks = Counter(station for _, station in codes.values())
    return {
        name: re.sub(r"[\s#]", "_", code[1] if networks[code[1]] == 1 else separator.join(code)) or "?"
        for name, code in codes.items()
    }


def write_table(file: IO[bytes], columns: Sequence[Column], records: Iterable[Any]) -> int:
    """Write records as CSV, one to a row, and count them."""
    text: Any = codecs.getwriter("utf-8")(file, "replace")
    rows = ([column.text(record) for column in columns] for record in records)
    return write_rows(text, [column.name for column in columns], rows)


def _csv(picks: Iterable[Pick], file: IO[bytes], extras: Extras) -> None:
    write_table(file, [*BASIC, *extras.columns], picks)


def _pyocto(picks: Iterable[Pick], file: IO[bytes], extras: Extras) -> None:
    write_table(file, [*_PYOCTO, *extras.columns], one_per_station(picks))


def _gamma(picks: Iterable[Pick], file: IO[bytes], extras: Extras) -> None:
    """GaMMA raises on an empty `amp`, so the amplitudes get that name only if every pick has one."""
    columns = [*_GAMMA, *extras.columns]
    names, lacking = [column.name for column in columns], set()

    def noted() -> Iterator[Pick]:
        for pick in one_per_station(picks):
            if AMPLITUDE in columns and not pick.amplitude_m_s:
                lacking.add(station_code(pick.sensor))
            yield pick

    with tempfile.TemporaryFile() as rows:
        write_table(rows, columns, noted())
        if lacking:
            cause = "some picks at %s have no amplitude, so there is no amp column for GaMMA"
            remedy = "set its use_amplitude to False, or drop those rows and rename amplitude_m_s to amp"
            log.warning(f"{cause}; {remedy}", listed(sorted(lacking)))
        else:
            names = ["amp" if name == AMPLITUDE.name else name for name in names]
        rows.seek(0)
        rows.readline()
        file.write(f"{','.join(names)}\n".encode())
        shutil.copyfileobj(rows, file)


def _parquet(picks: Iterable[Pick], file: IO[bytes], extras: Extras) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def kind(column: Column) -> Any:
        if column.is_time:
            return pa.timestamp("ns", "UTC")
        return pa.float64() if column.number_format else pa.string()

    columns = [*BASIC, *extras.columns]
    metadata = {"larzeh": json.dumps(extras.provenance)}
    schema = pa.schema([(column.name, kind(column)) for column in columns], metadata=metadata)
    rows = ({column.name: column.value(pick) for column in columns} for pick in picks)
    with pq.ParquetWriter(file, schema) as writer:
        while group := list(itertools.islice(rows, _PARQUET_GROUP_ROWS)):
            writer.write_table(pa.Table.from_pylist(group, schema))


def _quakeml(picks: Iterable[Pick], file: IO[bytes], extras: Extras) -> None:
    from larzeh.seismology.quakeml import write_unassociated

    write_unassociated(picks, file, extras.provenance)


def _nonlinloc(picks: Iterable[Pick], file: IO[bytes], extras: Extras) -> None:
    labels = station_labels(map(station_code, extras.sensors), "_")
    file.writelines(f"{line}\n".encode(errors="replace") for line in _nonlinloc_lines(picks, labels))


def _nonlinloc_lines(picks: Iterable[Pick], labels: Mapping[str, str]) -> Iterator[str]:
    previous_ns = None
    for pick in picks:
        if previous_ns is not None and pick.time_ns - previous_ns > NONLINLOC_QUIET_S * NS:
            yield ""
        previous_ns = pick.time_ns
        # Rounded first, so that the seconds never read 60.
        time = to_datetime(round(pick.time_ns, -5))
        station, channel = (re.sub(r"[\s#]", "_", code) or "?" for code in pick.sensor[1::2])
        if (label := labels.get(station_code(pick.sensor), station)).upper() != station.upper():
            station = label
        motion = {"up": "U", "down": "D", None: "?"}[pick.polarity]
        error_s = pick.uncertainty_s or NONLINLOC_ERROR_S[pick.phase]
        amplitude = pick.amplitude_m_s or -1
        yield (
            f"{station:<6} ?    {channel:<4} ? {pick.phase:<6} {motion} {time:%Y%m%d %H%M} "
            f"{time.second + time.microsecond / 1e6:7.4f} GAU {error_s:9.2e} "
            f"-1.00e+00 {amplitude:9.2e} -1.00e+00"
        )
    if previous_ns is not None:
        yield ""


WRITERS: dict[str, Callable[[Iterable[Pick], IO[bytes], Extras], None]] = {
    "csv": _csv,
    "parquet": _parquet,
    "quakeml": _quakeml,
    "nonlinloc": _nonlinloc,
    "pyocto": _pyocto,
    "gamma": _gamma,
}
