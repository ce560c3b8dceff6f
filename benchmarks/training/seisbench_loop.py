"""SeisBench's PhaseNet in a plain loop, fed by SeisBench's own generator from records that it has cached."""

import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader, RandomSampler

from larzeh.datasets.catalog import open_dataset

RECORD_SAMPLES = 6000
_PHASES = {"trace_p_arrival_sample": "P", "trace_s_arrival_sample": "S"}


class Stopwatch:
    """Counts steps for some `seconds`, after half as long to warm up."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._first_s, self._began_s, self._steps = seconds, 0.0, 0.0, 0

    def step(self, device: torch.device) -> float | None:
        """Steps a second, once the time is up. On a CPU they are CPU seconds."""
        self._first_s = self._first_s or time.perf_counter()
        if not self._began_s:
            if time.perf_counter() - self._first_s > self._seconds / 2:
                self._began_s = _time_when_idle(device)
            return None
        self._steps += 1
        if time.perf_counter() - self._first_s < 1.5 * self._seconds:
            return None
        return self._steps / (_time_when_idle(device) - self._began_s)


def _time_when_idle(device: torch.device) -> float:
    if device.type == "cpu":
        return time.process_time()
    torch.get_device_module(device).synchronize(device)
    return time.perf_counter()


def write_sample(source: str, folder: Path, records: int) -> None:
    """Write some of a data set's records in SeisBench's format, so that both sides read the same files."""
    dataset = open_dataset(source)
    dataset = dataset.select(np.unique(np.linspace(0, len(dataset) - 1, records).astype(int)))
    table, is_up = dataset.metadata, []
    folder.mkdir(exist_ok=True)
    with h5py.File(folder / "waveforms.hdf5", "w") as file:
        file["data_format/dimension_order"], file["data_format/component_order"] = "CW", "ZNE"
        for row in range(len(dataset)):
            samples = file[f"data/trace{row}"] = dataset.waveform(row)[:, : 2 * RECORD_SAMPLES]
            start = samples[0, int(np.nan_to_num(table["p_sample"][row])) :][:4]
            is_up.append(start[1:].sum() > start[:1].sum() * 3)
    columns = {
        "trace_name": [f"trace{row}" for row in range(len(dataset))],
        "source_id": table["event"],
        "split": table["split"],
        "trace_category": np.where(table["is_noise"], "noise", "earthquake"),
        "trace_sampling_rate_hz": 100,
        # A crude stand-in, which gives the polarity network something to learn from any data set.
        "trace_polarity": np.where(is_up, "up", "down"),
        "trace_p_arrival_sample": table["p_sample"],
        "trace_s_arrival_sample": table["s_sample"],
    }
    pd.DataFrame(columns).to_csv(folder / "metadata.csv", index=False)


def seisbench_rate(
    folder: Path, device: str, batch: int, workers: int, seconds: float, augment: bool
) -> float:
    """Training steps a second."""
    from seisbench.models import PhaseNet
    from seisbench.util import worker_seeding

    windows, model = seisbench_generator(folder, augment), PhaseNet(phases="PSN").to(device)
    loader = DataLoader(
        windows,
        batch,
        sampler=RandomSampler(windows, replacement=True, num_samples=10**8),
        num_workers=workers,
        worker_init_fn=worker_seeding,
        pin_memory=device != "cpu",
    )
    optimizer, stopwatch = torch.optim.Adam(model.parameters(), 0.001), Stopwatch(seconds)
    for each in loader:
        waveforms, labels = (each[key].to(device, non_blocking=True) for key in "Xy")
        optimizer.zero_grad()
        (-(labels * (model(waveforms) + 1e-5).log()).mean()).backward()
        optimizer.step()
        if rate := stopwatch.step(torch.device(device)):
            return rate
    raise RuntimeError("the generator ran out before the time did")


def seisbench_generator(folder: Path, augment: bool) -> Any:
    """With `augment`, it has noise, rotation, a filter, gaps and dropped channels, at Larzeh's chances."""
    import seisbench.generate as sbg
    from seisbench.data import WaveformDataset

    def sometimes(change: Any, chance: float) -> Any:
        return sbg.OneOf([change, sbg.NullAugmentation()], [chance, 1 - chance])

    records = WaveformDataset(folder, sampling_rate=100, component_order="ZNE", cache="trace").train()
    records.preload_waveforms()
    changes = [
        sometimes(sbg.GaussianNoise(), 0.5),
        sbg.RotateHorizontalComponents(),
        sometimes(sbg.Filter(2, 1.0, "highpass"), 0.6),
        sometimes(sbg.AddGap(), 0.08),
        sometimes(sbg.ChannelDropout(), 0.1),
    ]
    generator = sbg.GenericGenerator(records)
    generator.add_augmentations(
        [
            sbg.WindowAroundSample([*_PHASES], 3000, "random", windowlen=RECORD_SAMPLES, strategy="variable"),
            sbg.RandomWindow(windowlen=3001, strategy="pad"),
            *(changes if augment else ()),
            sbg.Normalize(demean_axis=-1, amp_norm_axis=-1),
            sbg.ProbabilisticLabeller(label_columns=_PHASES, sigma=10, dim=0),
            sbg.ChangeDtype(np.float32),
            sbg.ChangeDtype(np.float32, key="y"),
        ]
    )
    return generator
