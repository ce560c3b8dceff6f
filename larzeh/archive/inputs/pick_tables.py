"""Tables of picks, as pickers, associators and agencies write them, or as people type them."""

from __future__ import annotations

import copy
import logging
import math
import os
import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from statistics import median
from typing import NamedTuple

from larzeh.errors import InputError
from larzeh.picks import Phase, Pick, Polarity, Sensor, plain_code
from larzeh.tables.columns import TIME, aliases_of
from larzeh.tables.header import find_header
from larzeh.tables.rows import Row, Table, stream_table
from larzeh.tables.text import peek

MIN_POLARITY_SCORE = 0.5
"""PhaseNet+ gives a first motion as a number from -1 to 1. A smaller one than this is unsure."""

_WAVES = ("p", "s", "pg", "sg", "pn", "sn")
_OF_A_WAVE = {
    "time": ["time", "arrival_time", "arrival", "arr", "pick_time", "pick", "onset", "t", ""],
    "probability": ["probability", "prob", "score"],
    # EQTransformer's `p_uncertainty` is that of its probability.
    "uncertainty_s": ["uncertainty_s", "error_s", "error", "err"],
    "weight": ["weight"],
    "polarity": ["polarity", "first_motion"],
    "mode": ["mode", "status"],
}
"""What a table that has a row for each station, and not for each pick, may say of each wave."""
_WAVE_TIMES = "|".join(f"{wave}_time" for wave in _WAVES)
_REQUIRED = ["station", f"phase|reported_phase|{_WAVE_TIMES}", f"time|hour|{_WAVE_TIMES}"]
_ALIASES = aliases_of(
    f"network station location channel phase reported_phase {TIME} event event_type magnitude distance_km "
    "mode author pick_id declared model probability snr_db uncertainty_s weight weight_code residual_s "
    "branch polarity amplitude_m_s evaluation_status"
) | {
    f"{wave}_{name}": [
        f"?{each}" for word in words for each in (f"{wave}_{word}", f"{word}_{wave}", f"trace_{wave}_{word}")
    ]
    for wave in _WAVES
    for name, words in _OF_A_WAVE.items()
}
_ALIASES["time"] = ["pick_time", "arrival_time", "phase_time", *_ALIASES["time"], "?arrival", "?onset"]
_ALIASES["station"].append("?name")  # QuakeMigrate's, before 1.0.
_NO_PICK = re.compile(r"(?i)-\d+(?:[.,]0*)?|nat")
_PHASES: dict[str, tuple[Phase, str | None]] = {
    f"{onset}{phase}{suffix}": (phase, branch)  # type: ignore[misc]
    for phase in "PS"
    for suffix, branch in {"": None, "1": None, "G": "g", "N": "n", "B": "b", "*": "b"}.items()
    for onset in ("", "I", "E")
}
POLARITIES: dict[str, Polarity] = {
    **dict.fromkeys(["up", "u", "positive", "c", "compression", "+"], "up"),
    **dict.fromkeys(["down", "d", "negative", "dilatation", "-"], "down"),
}
_MODES = {
    **dict.fromkeys(["m", "analyst", "reviewed", "human"], "manual"),
    **dict.fromkeys(["a", "auto", "autopicker"], "automatic"),
}
_DELETED = {"not existing", "duplicate", "rejected", "deleted", "withdrawn", "cancelled", "false", "fake"}
_MAX_USUAL_M_S = 0.2
_PARQUET_ROWS = 50_000

log = logging.getLogger(__name__)


class ListedPick(NamedTuple):
    """A pick, and what its table or bulletin says beside it."""

    pick: Pick
    event: str = ""
    """Empty if it belongs to none."""
    mode: str = ""
    """`manual`, `automatic`, or empty if that is not known."""
    magnitude: float = math.nan
    distance_km: float = math.nan
    is_accepted: bool = True
    """False for an automatic pick that the catalogue beside it gives to none of its events."""


def read_pick_table(path: str | os.PathLike[str], name: str | None = None) -> Iterator[ListedPick]:
    """The direct P and S picks of a CSV or Parquet table of any length. Other phases are named in a warning.

    Messages call the file `name`, if one is given.
    """
    name, left_out = name or str(path), Counter[str]()
    is_parquet = peek(path, 4) == "PAR1"
    tables = _parquet_tables(path, name) if is_parquet else stream_table(path, name, _REQUIRED, _ALIASES)
    are_codes = False
    for table in tables:
        if _holds_counts(table):
            log.warning(
                "%s: the amplitudes are too large to be in m/s, so are not used; name their unit", name
            )
            del table.columns["amplitude_m_s"]
        waves = _by_wave(table)
        are_codes = are_codes or any(map(_holds_weight_codes, waves.values()))
        # A lone dash is a missing value, unless its column also uses a plus.
        dash_is_down = any(
            row.text("polarity") == "+"
            for each in waves.values()
            if "polarity" in each.columns
            for row in each
        )
        for rows in zip(*waves.values(), strict=True):
            for own_wave, row in zip(waves, rows, strict=True):
                if _NO_PICK.fullmatch(row.text("time")) or (own_wave and not row.has("time")):
                    continue
                typed = own_wave or row.text("phase") or row.text("reported_phase")
                if not row.text("station") or not (typed or "reported_phase" in table.columns):
                    raise row.error("no station or no phase; fill it in or remove the row")
                if not (wave := direct_wave(typed + row.text("branch") * row.has("branch"))):
                    left_out[typed] += 1
                elif not is_deleted(row.text("evaluation_status"), row.text("event_type")):
                    polarity = _polarity(row, dash_is_down) if wave[0] == "P" else None
                    yield _listed(row, *wave, polarity, _weight(row, are_codes))
    warn_of_other_phases(name, left_out)


def _by_wave(table: Table) -> dict[str, Table]:
    """A table with several picks in a row, as one of single picks for each wave. Any other is under ""."""
    names = table.columns.keys()
    waves = [wave for wave in _WAVES if f"{wave}_time" in names]
    if not waves or any(direct_wave(row.text("phase")) for row in islice(table, 100)):
        if not names & {"time", "hour"}:
            raise InputError(f"{table.source}: no column named time; add it to the header")
        return {"": table}
    views = {}
    for wave in waves:
        own = {name: table.columns[f"{wave}_{name}"] for name in _OF_A_WAVE if f"{wave}_{name}" in names}
        views[wave] = copy.copy(table)
        views[wave].columns = table.columns | own
    return views


@lru_cache(256)
def direct_wave(name: str | None) -> tuple[Phase, str | None] | None:
    """The phase and branch of a name such as Pg, Sn or iP. Depth phases, and all later ones, give None."""
    return _PHASES.get(plain_code(name or ""))


@lru_cache(256)
def is_deleted(*words: str | None) -> bool:
    """Whether a type or a status says that an event or a pick is not real, or is listed twice."""
    return any((word or "").lower().replace("_", " ") in _DELETED for word in words)


def weight_of_code(code: float) -> float:
    """HYPO71's codes run from 0 for full weight to 4 for none."""
    return max(1 - code / 4, 0)


def warn_of_other_phases(path: str | os.PathLike[str], counts: Counter[str]) -> None:
    if counts:
        listed = ", ".join(f"{name!r} ({count})" for name, count in counts.most_common(10))
        log.warning("%s: left out phases other than direct P and S: %s", path, listed)


@lru_cache(8192)
def sensor_of(network: str, station: str, location: str, channel: str) -> Sensor:
    """The sensor that codes name. `station` may hold them all, as NET.STA or NET.STA.LOC.CHA."""
    network, station, location, channel = map(plain_code, (network, station, location, channel))
    if "." in station and (not network or station.startswith(f"{network}.")):
        network, station, *rest = station.split(".")
        location, channel = location or "".join(rest[:1]), channel or "".join(rest[1:2])
    network, location, channel = (code.strip("?-") for code in (network, location, channel))
    # A spreadsheet turns the location 00 into 0.
    return Sensor(network, station, location.zfill(2) if location.isdigit() else location, channel[:2])


@lru_cache(256)
def component_code(channel: str) -> str | None:
    """A channel's code, if it is whole."""
    return plain_code(channel) if re.fullmatch(r"[A-Za-z0-9]{3}", channel) else None


def _listed(
    row: Row, phase: Phase, branch: str | None, polarity: Polarity | None, weight: float | None
) -> ListedPick:
    time_ns = row.time_ns("time")
    pick = Pick(
        sensor_of(*map(row.text, ("network", "station", "location", "channel"))),
        phase,
        time_ns,
        row.time_ns("declared") if row.has("declared") else time_ns,
        row.text("model"),
        _optional(row, "probability"),
        snr_db=_optional(row, "snr_db"),
        uncertainty_s=positive(_optional(row, "uncertainty_s")),
        polarity=polarity,
        amplitude_m_s=positive(_optional(row, "amplitude_m_s")),
        branch=branch,
        weight=weight,
        author=row.text("author") or None,
        public_id=row.text("pick_id") or None,
        channel_code=component_code(row.text("channel") or "".join(row.text("station").split(".")[3:])),
        event_type=row.text("event_type").lower() or None,
    )
    mode = row.text("mode").lower() if row.has("mode") else ""
    if not mode and (pick.probability is not None or pick.model):
        mode = "automatic"
    return ListedPick(
        pick,
        event_id(row, "event"),
        _MODES.get(mode, mode),
        row.number("magnitude", -10, 10) if row.has("magnitude") else math.nan,
        row.number("distance_km", 0, 21_000) if row.has("distance_km") else math.nan,
    )


def event_id(row: Row, column: str) -> str:
    """The id, or nothing where it is missing. Associators write -1 for none, and pandas 7.0 for 7."""
    text = re.sub(r"^(-?\d+)\.0$", r"\1", row.text(column)) if row.has(column) else ""
    return "" if text == "-1" else text


def positive(value: float | None) -> float | None:
    """Other programs write 0 or -1 for an error or an amplitude that they do not know."""
    return value if value and value > 0 else None


def _holds_counts(table: Table) -> bool:
    """A picker that was given no gains writes counts in place of velocities."""
    sizes = [size for row in islice(table, 1000) if (size := positive(_optional(row, "amplitude_m_s")))]
    return bool(sizes) and median(sizes) > _MAX_USUAL_M_S


def _holds_weight_codes(table: Table) -> bool:
    if "weight" not in table.columns or "residual_s" in table.columns:
        return False
    weights = {row.number("weight") for row in table if row.has("weight")}
    if weights == {0, 1}:
        log.warning(
            "%s: a weight of 0 is taken for none; if it is the best, name it weight_code", table.source
        )
    return weights <= {0, 1, 2, 3, 4, 9} and bool(weights) and max(weights) != 1


def _weight(row: Row, are_codes: bool) -> float | None:
    if row.has("weight_code"):
        return weight_of_code(row.number("weight_code", 0, 9))
    if not row.has("weight"):
        return None
    weight = row.number("weight")
    if "residual_s" in row.table.columns:  # It is the weight that a locator ended with.
        return None if weight else 0.0
    return weight_of_code(weight) if are_codes else min(abs(weight), 1)


def _optional(row: Row, column: str) -> float | None:
    return row.number(column) if column in row.table.columns and row.has(column) else None


def _polarity(row: Row, dash_is_down: bool) -> Polarity | None:
    text = row.text("polarity").lower()
    if text == "-" and not dash_is_down:
        return None
    if text in POLARITIES or not any(map(str.isdigit, text)):
        return POLARITIES.get(text)
    score = row.number("polarity")
    return None if abs(score) < MIN_POLARITY_SCORE else "up" if score > 0 else "down"


def _parquet_tables(path: str | os.PathLike[str], name: str) -> Iterator[Table]:
    import pyarrow as pa
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            flat = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
            header, line = find_header("\t".join(flat), name, _REQUIRED, _ALIASES), 2
            for batch in file.iter_batches(_PARQUET_ROWS, columns=flat):
                columns = [column.cast(pa.string()).fill_null("").to_pylist() for column in batch.columns]
                yield Table(name, header, list(enumerate(map(list, zip(*columns, strict=True)), line)))
                line += len(batch)
    except pa.ArrowException as error:
        raise InputError(f"{name}: a damaged Parquet file ({error}); write it again") from error
