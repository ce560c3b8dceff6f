"""What a model is made from: hashes of its inputs' content, and a record of the events that it has seen."""

import base64
import hashlib
import heapq
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from larzeh import __version__
from larzeh.datasets.cache import cache_key, remembered
from larzeh.datasets.records import Dataset
from larzeh.export.checkpoint import Description
from larzeh.training.config import Settings

# Reading these takes seconds, where all of STEAD would delay every start by many minutes.
HASHED_WAVEFORMS = 20_000
# A model file keeps this many records' hashes, in 11 kB.
SKETCH_RECORDS = 1024
_HASH_BYTES = 8
# The first release's weights do not list what they saw. They are known by their data and its size.
_FIRST_CORPUS = ("corpus", 2379)
_FIRST_COLLECTIONS = (
    *("china_tlpn", "indonesia_seml", "ncedc_denoiser_ponly", "ncedc_phasenet", "sichuan_axi"),
    *("stead_seisdae", "utah_valais", "vietnam_north"),
)


def dataset_sha256(dataset: Dataset) -> str:
    """A hash of all labels and splits, and of the waveforms; in a very large set, of an even sample.

    The waveforms of files that have not changed are read only for the first run.
    """
    # A collection may be named for its folder, which may move.
    table = dataset.metadata.assign(collection=pd.factorize(dataset.metadata["collection"])[0])
    labels = pd.util.hash_pandas_object(table, categorize=False).to_numpy().tobytes()

    def hashed() -> bytes:
        digest = hashlib.sha256(labels)
        for row in np.linspace(0, len(dataset) - 1, min(len(dataset), HASHED_WAVEFORMS)).round():
            digest.update(dataset.waveform(int(row)).tobytes())
        return digest.digest()

    key = cache_key(dataset.stamp, labels)
    return (remembered({key: hashed})[key] if dataset.stamp else hashed()).hex()


def arrays_sha256(arrays: Iterable[NDArray[Any]]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def model_sha256(model: torch.nn.Module, description: Description) -> str:
    """A hash of the weights, the architecture and the thresholds."""
    weights = arrays_sha256(value.cpu().numpy() for value in model.state_dict().values())
    facts = json.dumps([weights, description.model, description.thresholds], sort_keys=True)
    return hashlib.sha256(facts.encode()).hexdigest()


def describe_run(settings: Settings, dataset: Dataset, parents: Mapping[str, Description]) -> dict[str, Any]:
    """A model's provenance. Paths are cut to their last part, because model files travel.

    `parents` are the starting model, under `init`, and the teacher.
    """
    data = {**settings["data"], "source": dataset.name}
    data.pop("memory_gb")
    data["noise"] = data["noise"] and Path(os.path.normpath(data["noise"])).name
    provenance = {
        "larzeh": __version__,
        "torch": str(torch.__version__),
        "seed": settings["seed"],
        "train_records": int((dataset.metadata["split"] == "train").sum()),
        "data": data,
        "task": without_folders(settings["task"]),
        "optimizer": settings["optimizer"],
        "seen": _seen(dataset, [_seen_by(parent) for parent in parents.values()]),
    }
    if start := parents.get("init"):
        earlier = {key: value for key, value in start.provenance.items() if key != "seen"}
        provenance["init"] = {"name": start.name, **earlier}
    return provenance


def without_folders(task: Mapping[str, Any]) -> dict[str, Any]:
    """A task's settings, with each path cut to its last part."""
    task = dict(task)
    if task.get("teacher"):
        task["teacher"] = task["teacher"] | {"source": Path(task["teacher"]["source"]).name}
    for key in task.keys() & {"labellers", "sequences", "artefacts"}:
        task[key] = [Path(path).name for path in task[key] or ()]
    return task


def overlap(description: Description, dataset: Dataset) -> str | None:
    """How a model has, or may have, met these earthquakes before, as the end of a sentence about it."""
    seen, table = _seen_by(description), dataset.metadata[~dataset.metadata["is_noise"]]
    if _unpacked(seen["sketch"]) & _record_hashes(table):
        return "was trained on some of these records"
    if shared := sorted({*seen["collections"]} & {*table["collection"].unique()}):
        return f"was trained on records of {', '.join(shared)}"
    if seen["unrecorded"]:
        return f"may have seen these records, since {seen['unrecorded'][0]} does not say what it saw"
    return None


def _seen(dataset: Dataset, inherited: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The lowest hashes are a random sample of the records, and two such samples merge into one."""
    table = dataset.metadata
    table = table[table["split"].isin(("train", "dev")) & ~table["is_noise"]]
    hashes = _record_hashes(table).union(*(_unpacked(each["sketch"]) for each in inherited))
    return {
        "collections": sorted(
            {*map(str, table["collection"].unique())}.union(*(s["collections"] for s in inherited))
        ),
        "sketch": base64.b64encode(b"".join(heapq.nsmallest(SKETCH_RECORDS, hashes))).decode(),
        "unrecorded": sorted({name for each in inherited for name in each["unrecorded"]}),
    }


def _seen_by(description: Description) -> Mapping[str, Any]:
    provenance = description.provenance
    if "seen" in provenance:
        return provenance["seen"]
    source = provenance.get("data", {}).get("source")
    if (source, provenance.get("train_records")) == _FIRST_CORPUS:
        return {"collections": _FIRST_COLLECTIONS, "sketch": "", "unrecorded": []}
    return {"collections": [source] if source else [], "sketch": "", "unrecorded": [description.name]}


def _record_hashes(table: pd.DataFrame) -> set[bytes]:
    """A record is known by its event and station, so that it is recognised when it is cut again."""
    keys = (table["event"].astype(str) + " " + table["station"].astype(str)).to_numpy(object)
    return {hashlib.blake2b(str(key).encode(), digest_size=_HASH_BYTES).digest() for key in keys}


def _unpacked(sketch: str) -> set[bytes]:
    packed = base64.b64decode(sketch)
    return {packed[at : at + _HASH_BYTES] for at in range(0, len(packed), _HASH_BYTES)}
