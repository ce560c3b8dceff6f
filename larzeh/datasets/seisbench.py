"""SeisBench's data sets by name. SeisBench fetches them into its cache, and Larzeh reads them there."""

import contextlib
from pathlib import Path

from larzeh.datasets.folder import find_pairs
from larzeh.errors import InputError, UsageError


def cached_folder(name: str) -> Path:
    """The folder of a data set such as ETHZ, after downloading it if it is not all there."""
    import seisbench

    folder = Path(seisbench.cache_data_root, name.lower())
    if name.isalnum() and folder.is_dir():
        with contextlib.suppress(InputError):
            find_pairs(folder)
            return folder
    return _download(name)


def _download(name: str) -> Path:
    from seisbench import data

    base = data.WaveformBenchmarkDataset
    kinds = {
        key: kind
        for key, kind in vars(data).items()
        if isinstance(kind, type) and issubclass(kind, base) and "Benchmark" not in key
    }
    kind = next((kind for key, kind in kinds.items() if key.lower() == name.lower()), None)
    if kind is None:
        raise UsageError(f"SeisBench has no data set {name!r}; it has {', '.join(sorted(kinds))}")
    try:
        return kind().path
    except Exception as error:  # Each data set's own fetcher fails in its own way.
        raise InputError(
            f"seisbench:{name}: not in SeisBench's cache, and the download failed ({error}); "
            "try again, or give the path of a copy"
        ) from error
