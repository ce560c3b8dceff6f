"""The data that every model of a benchmark meets, and the groups that results are broken down by."""

import hashlib
import logging
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from larzeh.datasets.records import RATE_HZ, Dataset
from larzeh.errors import InputError
from larzeh.evaluation.noise import ContinuousNoise
from larzeh.pickers.peaks import snr_db

logger = logging.getLogger(__name__)

_AMPLE_EVENTS, _AMPLE_NOISE_RECORDS, _AMPLE_NOISE_HOURS = 30, 30, 3
_SNR_EDGES_DB = (5, 10, 20, 30)
_DISTANCE_EDGES_KM = (10, 30, 100, 300)
_LABEL_COLUMNS = ["event", "collection", "is_noise", "p_sample", "s_sample", "distance_km", "snr_db"]


@dataclass(frozen=True)
class Material:
    dev: Dataset
    test: Dataset
    split: str
    noise: ContinuousNoise | None
    groups: dict[str, pd.Categorical]
    noise_record_hours: float
    sha256: str

    @classmethod
    def gather(
        cls,
        dataset: Dataset,
        split: str = "test",
        noise: ContinuousNoise | None = None,
        limit: int | None = None,
    ) -> "Material":
        test = sample(require_split(dataset, split), limit)
        dev = dataset.select([]) if split == "all" else sample(dataset.split("dev"), limit)
        if not len(dev):
            logger.warning(
                "%s: no dev records to choose thresholds on; each model keeps its own", dataset.name
            )
        digest = hashlib.sha256(f"{split} {noise and noise.sha256}".encode())
        _survey(dev, digest)
        facts = _survey(test, digest)
        table = test.metadata
        groups = {
            "signal-to-noise": _binned(table["snr_db"].fillna(facts["snr_db"]), _SNR_EDGES_DB, "dB"),
            "distance": _binned(table["distance_km"], _DISTANCE_EDGES_KM, "km"),
            "collection": pd.Categorical(table["collection"].astype(str)),
            "components": pd.Categorical(facts["components"]),
        }
        noise_record_hours = float(facts["samples"][table["is_noise"]].sum()) / RATE_HZ / 3600
        return cls(dev, test, split, noise, groups, noise_record_hours, digest.hexdigest())

    @property
    def events(self) -> NDArray[Any]:
        return self.test.metadata["event"].to_numpy(str)

    def describe(self) -> dict[str, Any]:
        table = self.test.metadata
        facts: dict[str, Any] = {
            "dataset": self.test.name,
            "split": self.split,
            "sha256": self.sha256,
            "dev_records": len(self.dev),
            "records": len(table),
            "earthquake_records": int((~table["is_noise"]).sum()),
            "events": int(table["event"][~table["is_noise"]].nunique()),
            "noise": "continuous noise" if self.noise else "the data set's noise records",
            "noise_hours": self.noise.hours if self.noise else self.noise_record_hours,
        }
        return facts | {
            "warnings": [
                f"Too little data for {purpose}: {count:.3g} {unit}, where {enough} would serve."
                for purpose, count, unit, enough in (
                    ("these scores to hold elsewhere", facts["events"], "events", _AMPLE_EVENTS),
                    ("detection precision", table["is_noise"].sum(), "noise records", _AMPLE_NOISE_RECORDS),
                    ("the rate of false picks", facts["noise_hours"], "hours of noise", _AMPLE_NOISE_HOURS),
                )
                if count < enough
            ]
        }


def require_split(dataset: Dataset, split: str) -> Dataset:
    chosen = dataset if split == "all" else dataset.split(split)
    if not len(chosen):
        raise InputError(
            f"{dataset.name}: its {split} split has no records; name another, or use --split all"
        )
    return chosen


def sample(dataset: Dataset, limit: int | None) -> Dataset:
    """At most `limit` records, the same ones every time."""
    return dataset.select(np.sort(np.random.default_rng(0).permutation(len(dataset))[:limit]))


def _survey(dataset: Dataset, digest: Any) -> pd.DataFrame:
    """Read every record once: for its hash, and for what the metadata does not say."""
    digest.update(dataset.metadata[_LABEL_COLUMNS].to_csv().encode())
    digest.update(dataset.arrivals().tobytes())
    rows = []
    for record, onset in enumerate(dataset.metadata["p_sample"]):
        samples = dataset.waveform(record)
        digest.update(samples.tobytes())
        snr = snr_db(samples, round(onset), "P", RATE_HZ) if 0 <= onset < samples.shape[1] else None
        rows.append((samples.shape[1], np.nan if snr is None else snr, _components(samples)))
    return pd.DataFrame(rows, columns=["samples", "snr_db", "components"])


def _components(samples: NDArray[np.float32]) -> str:
    live = (samples != samples[:, :1]).any(axis=1).tolist()
    return "all three" if all(live) else "vertical only" if live == [True, False, False] else "some dead"


def _binned(values: pd.Series, edges: tuple[int, ...], unit: str) -> pd.Categorical:
    inner = (f"{low} to {high}" for low, high in pairwise(edges))
    names = [f"{name} {unit}" for name in (f"under {edges[0]}", *inner, f"from {edges[-1]}")]
    return pd.cut(values.to_numpy(float), [-np.inf, *edges, np.inf], right=False, labels=names)
