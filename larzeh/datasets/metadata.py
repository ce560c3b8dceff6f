"""STEAD's and SeisBench's metadata under one set of column names."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from larzeh.datasets.records import SPLITS, TURNS
from larzeh.errors import InputError
from larzeh.picks import plain_code
from larzeh.tables.rows import Table, stream_table

log = logging.getLogger(__name__)

_BRANCHES = ("", "1", "g", "n", "b")
_ARRIVALS = {
    phase: {f"trace_{phase}{b}_arrival_sample": f"trace_{phase}{b}_status" for b in _BRANCHES}
    | {f"{phase}_arrival_sample": f"{phase}_status"}
    for phase in "ps"
}
_LATER = {
    f"{phase}_sample{turn}": f"trace_{phase}{turn}_arrival_sample" for phase in "ps" for turn in TURNS[1:]
}
# Where several columns say the same thing, the first that is filled wins.
_TEXTS = {
    "name": ("trace_name_original", "trace_name"),
    "split": ("split",),
    "event": ("source_id", "source_origin_time"),
    "network": ("station_network_code", "network_code"),
    "station": ("station_code", "receiver_code"),
    "collection": ("trace_collection",),
    "category": ("trace_category", "source_type"),
    "components": ("trace_component_order",),
    "polarity": ("trace_polarity", "trace_p_polarity"),
    "snr": ("trace_snr_db", "snr_db", "trace_z_snr_db"),
}
_NUMBERS = {
    "magnitude": ("source_magnitude",),
    "distance_km": ("path_ep_distance_km", "source_distance_km", "path_hyp_distance_km"),
    "rate_hz": ("trace_sampling_rate_hz",),
    "period_s": ("trace_dt_s",),
}
_TEXT_COLUMNS = [
    name for group in (*_TEXTS.values(), *(a.values() for a in _ARRIVALS.values())) for name in group
]
_NUMBER_COLUMNS = [
    name for group in (*_NUMBERS.values(), *_ARRIVALS.values(), _LATER.values()) for name in group
]
_PLAIN_TEXT = r"[0-~][ -~]*[!-~]"
_SPLIT_NAMES = {name: name for name in SPLITS} | {
    "training": "train",
    "val": "dev",
    "valid": "dev",
    "validation": "dev",
    "testing": "test",
}
_POLARITIES = dict.fromkeys(("positive", "up", "u"), 1) | dict.fromkeys(("negative", "down", "d"), -1)
_NOTHING = ("none", "nan", "null", "n/a")


def read_metadata(path: Path) -> tuple[pd.DataFrame, bool]:
    """A data set's columns, with arrivals still at the stored rate, and whether the table is STEAD's."""
    columns = dict.fromkeys((*_TEXT_COLUMNS, *_NUMBER_COLUMNS), ())
    batches = [_frame(table) for table in stream_table(path, str(path), ["trace_name"], columns)]
    raw = pd.concat(batches, ignore_index=True) if batches else pd.DataFrame()
    if raw.empty or (raw["trace_name"] == "").any():
        raise InputError(f"{path}: every row needs a trace_name, and there must be at least one row")
    text = {name: _first_text(raw, columns) for name, columns in _TEXTS.items()}
    number = {name: _first_number(raw, columns) for name, columns in _NUMBERS.items()}
    (p_sample, p_manual), (s_sample, s_manual) = _arrival(raw, "p"), _arrival(raw, "s")
    event = text["event"].mask(text["event"].str.lower().isin(_NOTHING))
    unlabelled = text["category"].isna() & event.isna() & p_sample.isna() & s_sample.isna()
    is_noise = text["category"].str.lower().str.contains("noise", na=False) | unlabelled
    if unknown := int((event.isna() & ~is_noise).sum()):
        log.warning("%s: %d earthquakes have no source_id, so each counts as its own event", path, unknown)
    table = {
        "name": text["name"],
        "split": _splits(text["split"], path),
        "event": event.fillna(text["name"]),
        "station": _codes(text["network"]) + "." + _codes(text["station"]),
        "collection": text["collection"],
        "is_noise": is_noise,
        "p_sample": p_sample.mask(is_noise),
        "s_sample": s_sample.mask(is_noise),
        "p_manual": p_manual,
        "s_manual": s_manual,
        "magnitude": number["magnitude"],
        "distance_km": number["distance_km"],
        "snr_db": _mean_of_printed(text["snr"]),
        "polarity": text["polarity"].str.lower().map(_POLARITIES).astype(float),
        "key": _first_text(raw, ["trace_name"]),
        "components": text["components"],
        "rate_hz": number["rate_hz"].fillna(1 / number["period_s"]),
    }
    later = {name: raw[column] for name, column in _LATER.items() if column in raw}
    table |= {name: samples.where(~is_noise & (samples >= 0)) for name, samples in later.items()}
    return pd.DataFrame(table), "p_arrival_sample" in raw or "receiver_code" in raw


def _frame(table: Table) -> pd.DataFrame:
    """The columns that are understood: numbers as floats with NaN where missing, and the rest as text."""
    return pd.DataFrame({name: _column(table, name) for name in table.scales})


def _column(table: Table, name: str) -> np.ndarray:
    # For the sake of millions of rows, each distinct cell is read once, and the plain ones all together.
    codes, cells = pd.factorize(np.array(table.cells(name), object))
    first_rows = np.unique(codes, return_index=True)[1]
    if name in _TEXT_COLUMNS:
        for odd in np.flatnonzero(~pd.Series(cells, dtype="str").str.fullmatch(_PLAIN_TEXT)):
            cells[odd] = table[first_rows[odd]].text(name)
        return cells[codes]
    values = pd.to_numeric(cells, errors="coerce") * table.scales[name]
    for odd in np.flatnonzero(~np.isfinite(values) | (table.decimal_mark(name) == ",")):
        row = table[first_rows[odd]]
        values[odd] = row.number(name) if row.has(name) else np.nan
    return values[codes]


def _codes(typed: pd.Series) -> pd.Series:
    numbers, spellings = pd.factorize(typed.fillna(""))
    return pd.Series(spellings.map(plain_code).astype("str").take(numbers), typed.index)


def _first_text(raw: pd.DataFrame, columns: Sequence[str]) -> pd.Series:
    found = pd.Series(index=raw.index, dtype="str")
    for column in (raw[name] for name in columns if name in raw):
        found = found.mask(found.isna() & (column != ""), column)
    return found


def _first_number(raw: pd.DataFrame, columns: Sequence[str]) -> pd.Series:
    found = pd.Series(np.nan, index=raw.index)
    for name in (name for name in columns if name in raw):
        found = found.fillna(raw[name])
    return found


def _arrival(raw: pd.DataFrame, phase: str) -> tuple[pd.Series, pd.Series]:
    """The earliest branch of a phase, such as Pn before Pg, and whether a person picked it."""
    sample, manual = pd.Series(np.nan, index=raw.index), pd.Series(False, index=raw.index)
    for column, status in _ARRIVALS[phase].items():
        if column in raw:
            earlier = (raw[column] >= 0) & ~(sample <= raw[column])
            sample = sample.mask(earlier, raw[column])
            manual = manual.mask(earlier, _first_text(raw, [status]).str.lower() == "manual")
    return sample, manual


def _splits(typed: pd.Series, path: Path) -> pd.Series:
    names = typed.str.lower()
    for name in names.dropna().unique():
        if name not in _SPLIT_NAMES and name not in _NOTHING:
            raise InputError(f"{path}: unknown split {name!r}; write train, dev or test, or leave it empty")
    return names.map(_SPLIT_NAMES) if names.notna().any() else names


def _mean_of_printed(cells: pd.Series) -> np.ndarray:
    """The mean of each cell's numbers, which may be one, or one a component: [56.8 55.4 47.4], 5|6|7."""
    text = pa.array(cells.fillna(""), pa.large_string())
    text = pc.replace_substring(text, "−", "-")
    text = pc.replace_substring_regex(text, r"^(-?\d+),(\d+)$", r"\1.\2")
    for mark in "[],|":
        text = pc.replace_substring(text, mark, " ")
    words = pc.ascii_split_whitespace(text)
    rows, values = pc.list_parent_indices(words), pc.list_flatten(words)
    is_number = pc.match_substring_regex(values, r"^-?\d+\.?\d*([eE][+-]?\d+)?$")
    rows, values = rows.filter(is_number).to_numpy(), values.filter(is_number).cast("double").to_numpy()
    counts = np.bincount(rows, minlength=len(cells))
    return np.bincount(rows, values, len(cells)) / np.where(counts, counts, np.nan)
