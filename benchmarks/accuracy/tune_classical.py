"""Coordinate search over a classical picker's parameters. It never reads a test split.

    python -m benchmarks.accuracy.tune_classical filterpicker DATASET NOISE_FOLDER trigger up_s:0.2:0.6

NAME is searched, NAME:LOW:HIGH is searched within bounds, and NAME=VALUE sets where a search starts.
"""

import argparse
import time

import numpy as np

from larzeh.datasets.catalog import open_dataset
from larzeh.errors import UsageError
from larzeh.evaluation.scoring import TIGHT_TOLERANCE_S, RecordPicks, match
from larzeh.pickers.registry import load_picker
from larzeh.picks import Sensor
from larzeh.times import NS
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.blocks import Block
from larzeh.waveforms.reading import find_files, read_packets
from tests.support.classical import SETTINGS

TIGHT_WEIGHT = 0.15
COST_OF_A_FALSE_PICK_AN_HOUR = 0.002
SENSOR = Sensor("XX", "TUNE", "", "HH")


def picks_of(picker, samples):
    return picker.feed([Block(SENSOR, 0, 100.0, samples)]) + picker.flush(SENSOR)


class Objective:
    def __init__(self, name, phase, dataset, noise_folder, train_records):
        table = dataset.metadata
        train = np.random.default_rng(0).permutation(np.flatnonzero(table.split == "train"))[:train_records]
        rows = np.concatenate([np.flatnonzero(table.split == "dev"), train])
        if phase == "S":
            rows = rows[(table.s_sample.notna() | table.is_noise).to_numpy()[rows]]
        self.name, self.phase, self.table = name, phase, table.iloc[rows]
        self.records = [samples - samples[:, :1] for samples in map(dataset.waveform, rows)]
        self.noise = [
            block.samples for path in find_files([noise_folder]) for block in segments(read_packets(path))
        ]

    def __call__(self, parameters):
        try:
            picker = load_picker(self.name, parameters=parameters)
        except UsageError:
            return -1, "refused"
        picks = RecordPicks.of(
            (row, pick.time_ns / NS, 1)
            for row, samples in enumerate(self.records)
            for pick in picks_of(picker, samples)
            if pick.phase == self.phase
        )
        labels = self.table[f"{self.phase.lower()}_sample"].to_numpy() / 100, self.table.is_noise.to_numpy()
        matches, tight = match(picks, *labels), match(picks, *labels, TIGHT_TOLERANCE_S).score()
        false = sum(pick.phase == self.phase for samples in self.noise for pick in picks_of(picker, samples))
        hourly = false * 360_000 / sum(samples.shape[1] for samples in self.noise)
        loose, dev = matches.score(), matches.score((self.table.split == "dev").to_numpy())
        value = loose.f1 + TIGHT_WEIGHT * tight.f1 - COST_OF_A_FALSE_PICK_AN_HOUR * hourly
        return value, (
            f"F1 {loose.f1:.3f} (dev {dev.f1:.3f}), precision {loose.precision:.2f}, "
            f"recall {loose.recall:.2f}, at 0.1 s {tight.f1:.3f}, {hourly:.1f} false an hour"
        )


def search(objective, parameters, bounds, steps):
    best, report = objective(parameters)
    print("start", report, flush=True)
    for step in steps:
        for name, (low, high) in bounds.items():
            for factor in step, 1 / step:
                start = parameters[name]
                while (value := stepped(parameters[name], factor, low, high)) != parameters[name]:
                    score, report = objective(parameters | {name: value})
                    if not score > best + 0.001:
                        break
                    best, parameters[name] = score, value
                    print(f"{name}={value}", report, flush=True)
                if parameters[name] != start:
                    break
    return parameters


def stepped(value, factor, low, high):
    if isinstance(value, int):
        return int(np.clip(round(value * factor + np.sign(factor - 1) / 2), low, high))
    return float(f"{np.clip(value * factor, low, high):.2g}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("picker", choices=SETTINGS)
    parser.add_argument("dataset")
    parser.add_argument("noise")
    parser.add_argument("parameters", nargs="*")
    parser.add_argument("--phase", default="P")
    parser.add_argument("--train-records", type=int, default=600)
    parser.add_argument("--steps", default="1.5,1.2")
    arguments = parser.parse_intermixed_args()
    parameters = vars(SETTINGS[arguments.picker]()).copy()
    defaults, bounds = parameters.copy(), {}
    for text in arguments.parameters:
        if "=" in text:
            name, value = text.split("=")
            parameters[name] = type(parameters[name])(value)
        else:
            name, *ends = text.split(":")
            bounds[name] = [float(end) for end in ends] or [0, 1e9]
    dataset = open_dataset(arguments.dataset)
    objective = Objective(
        arguments.picker, arguments.phase, dataset, arguments.noise, arguments.train_records
    )
    found = search(objective, parameters, bounds, map(float, arguments.steps.split(",")))
    print(*(f"{name}={value}" for name, value in found.items() if value != defaults[name]))
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
