"""Waveforms in HDF5 files, in STEAD's and SeisBench's layouts."""

import contextlib
import math
import os
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from larzeh.datasets.records import RATE_HZ
from larzeh.errors import InputError

MAX_OPEN_FILES = 64
MAX_RECORD_SAMPLES = 50_000_000
# The most that HDF5 allows. Entries that are not used age out, or each trace read would leave 5 kB.
_METADATA_CACHE_BYTES = 128 << 20
_AGE_OUT = 2
_GROUPS = ("data", "earthquake/local", "non_earthquake/noise")
_COMPONENT_CODES = ("Z3", "N1", "E2")


@dataclass(frozen=True)
class FileLayout:
    """What a file says about all its traces. A row of the metadata may say otherwise."""

    path: Path
    components: str
    time_first: bool
    rate_hz: float | None


def open_hdf5(path: Path) -> h5py.File:
    # HDF5 lets a process open a file twice only with the same locking, so SeisBench's way comes first.
    with contextlib.suppress(OSError):
        return h5py.File(path, "r")
    try:
        # Some network file systems have no locks.
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        raise InputError(f"{path}: damaged, or not an HDF5 file; copy or download it again") from error


def with_room_for_names(file: h5py.File) -> h5py.File:
    """STEAD's trace names are one block of over 40 MB. HDF5 would read it again for each trace."""
    config = file.id.get_mdc_config()
    config.max_size = config.initial_size = _METADATA_CACHE_BYTES
    config.set_initial_size, config.decr_mode = True, _AGE_OUT
    file.id.set_mdc_config(config)
    return file


def read_layout(path: Path, is_stead: bool) -> FileLayout:
    with open_hdf5(path) as file:
        stated = {key: _scalar(value[()]) for key, value in file.get("data_format", {}).items()}
    components, dimensions, rate_hz = ("ENZ", "WC", RATE_HZ) if is_stead else ("ZNE", "CW", None)
    return FileLayout(
        path,
        components=stated.get("component_order", components),
        time_first=stated.get("dimension_order", dimensions).startswith("W"),
        rate_hz=stated.get("sampling_rate", rate_hz),
    )


def _scalar(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "OS":
        return "".join(map(_scalar, value))
    return value.decode() if isinstance(value, bytes) else value


class Hdf5Source:
    """Opens files at the first read in each process, because an HDF5 handle does not survive a fork.

    `addresses` has one row a record: `layout` (a position in `layouts`), `key`, `components`, `rate_hz`.
    `stamp` changes with any of the files.
    """

    def __init__(self, layouts: list[FileLayout], addresses: pd.DataFrame, stamp: str) -> None:
        self._layouts, self.stamp = layouts, stamp
        self._layout_numbers = addresses["layout"].to_numpy()
        self._keys = addresses["key"].array
        self._components = addresses["components"].astype("category").array
        self._rates_hz = addresses["rate_hz"].to_numpy()
        self._files: dict[Path, h5py.File] = {}
        self._process = os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_files": {}}

    def read(self, row: int) -> NDArray[np.float32]:
        layout, key = self._layouts[self._layout_numbers[row]], self._keys[row]
        components = self._components[row]
        try:
            stored = _read_trace(self._file(layout.path), key)
            samples = _as_zne(stored.T if layout.time_first else stored, components)
        except (OSError, ValueError, IndexError, TypeError) as error:
            raise InputError(
                f"{layout.path}: cannot read trace {key} ({error}); "
                "check that the metadata belongs to this file, or remove the row"
            ) from error
        return _resampled(samples, self._rates_hz[row])

    def _file(self, path: Path) -> h5py.File:
        if self._process != os.getpid():
            self._files, self._process = {}, os.getpid()
        if path not in self._files:
            if len(self._files) >= MAX_OPEN_FILES:
                del self._files[next(iter(self._files))]
            self._files[path] = with_room_for_names(open_hdf5(path))
        return self._files[path]


def _read_trace(file: h5py.File, key: str) -> NDArray[Any]:
    """`key` is a trace's name, or a block and a slice of it, such as bucket0$5,:3,:6000."""
    name, _, where = key.partition("$")
    for group in _GROUPS:
        # h5py's own objects take longer to make than a trace takes to read.
        try:
            block = h5py.h5d.open(file.id, f"{group}/{name}".encode())
        except KeyError:
            continue
        if where:
            return h5py.Dataset(block, readonly=True)[tuple(_index(part) for part in where.split(","))]
        shape = block.shape
        if math.prod(shape) > MAX_RECORD_SAMPLES:
            raise ValueError(f"it has more than {MAX_RECORD_SAMPLES:,} samples")
        stored = np.empty(shape, np.float32)
        block.read(h5py.h5s.ALL, h5py.h5s.ALL, stored, h5py.h5t.NATIVE_FLOAT)
        return stored
    raise ValueError("it is not in the file")


def _index(text: str) -> int | slice:
    if ":" not in text:
        return int(text)
    return slice(*(int(bound) if bound.strip() else None for bound in text.split(":")))


def _as_zne(stored: NDArray[Any], components: str) -> NDArray[np.float32]:
    stored = np.atleast_2d(stored)
    if stored.ndim != 2 or len(stored) > max(len(components), 3) or not stored.size:
        raise ValueError(f"its shape, {stored.shape}, does not fit the components {components}")
    samples = np.zeros((3, stored.shape[1]), np.float32)
    for target, codes in zip(samples, _COMPONENT_CODES, strict=True):
        for code, trace in zip(components.upper(), stored, strict=False):
            if code in codes:
                target[:] = trace
    if not np.isfinite(samples.sum()):
        _fill_holes(samples)
    # Some STEAD noise has its vertical copied into the horizontals, by which a model could tell it.
    if samples[0, -1] == samples[1, -1] and (samples[0] == samples[1:]).all():
        samples[1:] = 0
    return samples


def _fill_holes(samples: NDArray[np.float32]) -> None:
    for trace in samples:
        known = np.isfinite(trace)
        if not known.all():
            trace[~known] = trace[known].mean() if known.any() else 0


def _resampled(samples: NDArray[np.float32], rate_hz: float) -> NDArray[np.float32]:
    if rate_hz == RATE_HZ:
        return samples
    from scipy.signal import resample_poly

    ratio = Fraction(RATE_HZ / rate_hz).limit_denominator(1000)
    # The filter's ripple would turn a recorder's large offset into a tone.
    centred = samples - samples.mean(axis=1, keepdims=True)
    return resample_poly(centred, *ratio.as_integer_ratio(), axis=1, padtype="edge").astype(np.float32)
