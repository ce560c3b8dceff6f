"""Small labelled data sets on disk."""

import h5py
import numpy as np
import pandas as pd

from larzeh.datasets.simulated import simulated_dataset


def write_set(folder, events, gain=1, shift=0):
    folder.mkdir(exist_ok=True)
    records = simulated_dataset(8 * events).select(np.arange(events) * 8)
    table = records.metadata
    columns = {"trace_name": table["name"], "source_id": table["event"], "trace_sampling_rate_hz": 100}
    pd.DataFrame(columns | {"trace_p_arrival_sample": table["p_sample"] + shift}).to_csv(
        folder / "metadata.csv"
    )
    with h5py.File(folder / "waveforms.hdf5", "w") as file:
        for index, name in enumerate(table["name"]):
            file[f"data/{name}"] = records.waveform(index) * (gain if index == 1 else 1)
    return f"data.source={folder}"


def write_as_stead(folder, count):
    """Simulated records in STEAD's layout."""
    records = simulated_dataset(count)
    table = records.metadata
    columns = {"trace_name": table["name"], "source_id": table["event"], "receiver_code": "SIM"}
    columns |= {f"{phase}_arrival_sample": table[f"{phase}_sample"] for phase in "ps"}
    columns["trace_category"] = np.where(table["is_noise"], "noise", "earthquake_local")
    pd.DataFrame(columns).to_csv(folder / "merge.csv", index=False)
    with h5py.File(folder / "merge.hdf5", "w") as file:
        for index, name in enumerate(table["name"]):
            file[f"data/{name}"] = records.waveform(index)[::-1].T
    return folder
