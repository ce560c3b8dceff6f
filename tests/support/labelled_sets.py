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
