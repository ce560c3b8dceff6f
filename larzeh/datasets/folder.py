"""Data sets on disk: pairs of a CSV file of metadata and an HDF5 file of waveforms."""

from pathlib import Path

import pandas as pd

from larzeh.datasets.cache import cache_key, cached_file, file_stamp, warn_of_no_cache
from larzeh.datasets.hdf5 import FileLayout, Hdf5Source, read_layout
from larzeh.datasets.metadata import read_metadata
from larzeh.datasets.records import RATE_HZ, Dataset
from larzeh.errors import InputError
from larzeh.tables.text import read_text

CACHED_CSV_BYTES = 10_000_000
_TABLES_BYTES = 1_000_000_000
_ADDRESS = ["layout", "key", "components", "rate_hz"]


def read_folder(path: Path) -> Dataset:
    """Every pair in a folder, or the one pair that a CSV or HDF5 file belongs to."""
    layouts: list[FileLayout] = []
    tables = []
    name = (path if path.is_dir() else path.parent).resolve().name
    pairs = find_pairs(path)
    stamp = "\n".join(file_stamp(file) for pair in pairs for file in pair)
    for csv_path, hdf5_path in pairs:
        table, is_stead = _metadata(csv_path)
        layout = read_layout(hdf5_path, is_stead)
        tables.append(_completed(table, layout, csv_path, name).assign(layout=len(layouts)))
        layouts.append(layout)
    table = pd.concat(tables, ignore_index=True)
    return Dataset(name, table.drop(columns=_ADDRESS), Hdf5Source(layouts, table[_ADDRESS], stamp))


def _metadata(csv_path: Path) -> tuple[pd.DataFrame, bool]:
    """What `read_metadata` gives. A large table is parsed only once."""

    def write(path: Path) -> None:
        table, is_stead = read_metadata(csv_path)
        table.assign(is_stead=is_stead).to_feather(path)

    if csv_path.stat().st_size >= CACHED_CSV_BYTES:
        try:
            with cached_file("tables", cache_key(file_stamp(csv_path)), write, _TABLES_BYTES) as path:
                table = pd.read_feather(path)
                is_stead = table.pop("is_stead").all()
                return table, bool(is_stead)
        except OSError as error:
            warn_of_no_cache(error.strerror or str(error))
    return read_metadata(csv_path)


def _completed(table: pd.DataFrame, layout: FileLayout, csv_path: Path, collection: str) -> pd.DataFrame:
    rate_hz = table["rate_hz"].fillna(float(layout.rate_hz or "nan"))
    if not rate_hz.between(0.1, 100_000).all():
        raise InputError(
            f"{csv_path}: trace {table['key'][~rate_hz.between(0.1, 100_000)].iloc[0]} has no usable "
            "sampling rate; give it in the column trace_sampling_rate_hz"
        )
    return table.assign(
        rate_hz=rate_hz,
        components=table["components"].fillna(layout.components),
        collection=table["collection"].fillna(collection),
        **{name: samples * (RATE_HZ / rate_hz) for name, samples in table.filter(like="_sample").items()},
    )


def find_pairs(path: Path) -> list[tuple[Path, Path]]:
    if path.is_file():
        pairs = [pair for pair in _pairs_in(path.parent) if path in pair]
        if not pairs:
            raise InputError(
                f"{path}: not one of a pair of files; metadata.csv needs waveforms.hdf5 beside it, "
                "and NAME.csv needs NAME.hdf5"
            )
        return pairs
    if (path / "chunks").is_file() and (pairs := _listed_chunks(path)):
        return pairs
    pairs = _pairs_in(path) or [pair for folder in sorted(path.glob("*/")) for pair in _pairs_in(folder)]
    if not pairs:
        raise InputError(
            f"{path}: no data set here; it needs metadata.csv and waveforms.hdf5 (SeisBench's format), "
            "or NAME.csv and NAME.hdf5 (STEAD's)"
        )
    # STEAD's merged pair repeats its chunks.
    return [pair for pair in pairs if pair[0].stem.lower() in ("merge", "merged")][:1] or pairs


def _pairs_in(folder: Path) -> list[tuple[Path, Path]]:
    files = {file.name.lower(): file for file in folder.iterdir() if not file.name.startswith(".")}
    pairs = []
    for name in sorted(name for name in files if name.endswith(".csv")):
        stem = name.removesuffix(".csv")
        stems = (stem, stem.replace("metadata", "waveforms", 1))
        partners = [files[key] for s in stems for key in (f"{s}.hdf5", f"{s}.h5") if key in files]
        pairs += [(files[name], partner) for partner in partners[:1]]
    return pairs


def _listed_chunks(folder: Path) -> list[tuple[Path, Path]]:
    chunks = [line.strip() for line in read_text(folder / "chunks").splitlines() if line.strip()]
    pairs = [(folder / f"metadata{c}.csv", folder / f"waveforms{c}.hdf5") for c in dict.fromkeys(chunks)]
    for file in (file for pair in pairs for file in pair if not file.is_file()):
        raise InputError(f"{file}: missing; copy it here, or take its chunk out of {folder / 'chunks'}")
    return pairs
