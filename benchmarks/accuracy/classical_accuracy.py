"""What `larzeh benchmark` does not report: P F1 against added noise, and S picks within 1, 2 and 3 s.

python -m benchmarks.accuracy.classical_accuracy DATASET NOISE_FOLDER --plot added-noise.png
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from larzeh.datasets.catalog import open_dataset
from larzeh.evaluation.records import Labels, pick_records
from larzeh.evaluation.scoring import RecordPicks, match
from larzeh.pickers.classical.filter_picker import NoisyFilterSettings
from larzeh.pickers.registry import load_picker
from larzeh.picks import Sensor
from larzeh.times import NS
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.blocks import Block
from larzeh.waveforms.reading import find_files, read_packets

SENSOR = Sensor("XX", "NOISE", "", "HH")
LEVELS_DB = (-20, -10, 0, 10, 20, 30)
CONTENDERS = {
    "filterpicker": ("filterpicker", {}),
    "filterpicker-noisy": ("filterpicker-noisy", {}),
    "filterpicker with the noisy form's settings": ("filterpicker", vars(NoisyFilterSettings())),
}


def noises(folder, rng):
    """Long stretches of each kind of noise."""
    blocks = [block for path in find_files(folder) for block in segments(read_packets(path))]
    white = rng.standard_normal(400_000)
    slow = signal.sosfilt(signal.butter(4, (0.2, 1.5), "bandpass", fs=100, output="sos"), white)
    return {
        "real station noise": [block.samples[0] for block in blocks if block.samples.shape[1] > 12_000],
        "simulated, 0.2 to 1.5 Hz": [slow[5000:]],
        "simulated, white": [white],
    }


def drawn(stretches, length, rng):
    stretch = stretches[rng.integers(len(stretches))]
    piece = stretch[(start := rng.integers(len(stretch) - length)) : start + length]
    return (piece - piece.mean()) / piece.std()


def p_f1(picker, verticals, labels):
    rows = []
    for row, vertical in enumerate(verticals):
        samples = np.zeros((3, len(vertical)), np.float32)
        samples[0] = vertical - vertical[0]
        picks = picker.feed([Block(SENSOR, 0, 100.0, samples)]) + picker.flush(SENSOR)
        rows += [(row, pick.time_ns / NS, 1) for pick in picks]
    return match(RecordPicks.of(rows), labels.time_s["P"], labels.is_noise).score().f1


def added_noise(dataset, noise_folder, plot):
    dataset, rng = dataset.select(dataset.metadata.p_sample.notna()), np.random.default_rng(0)
    labels, clean = Labels.of(dataset), [dataset.waveform(row)[0] for row in range(len(dataset))]
    sizes = [
        each[int(p) : int(p) + 200].std() for each, p in zip(clean, dataset.metadata.p_sample, strict=True)
    ]
    pickers = {label: load_picker(name, parameters=given) for label, (name, given) in CONTENDERS.items()}
    untouched = {label: p_f1(picker, clean, labels) for label, picker in pickers.items()}
    print(f"P F1 on {len(clean)} earthquake records\n")
    print("| noise | picker | none |", " | ".join(f"{level:+d} dB" for level in LEVELS_DB), "|")
    print("|---" * (3 + len(LEVELS_DB)) + "|")
    figure = Figure(figsize=(11, 3.8), dpi=100, layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (kind, stretches) in zip(panels, noises(noise_folder, rng).items(), strict=True):
        added = [size * drawn(stretches, len(each), rng) for each, size in zip(clean, sizes, strict=True)]
        for (label, picker), style in zip(pickers.items(), ("o-", "s-", ".--"), strict=True):
            scores = [
                p_f1(picker, (a + 10 ** (level / 20) * b for a, b in zip(clean, added, strict=True)), labels)
                for level in LEVELS_DB
            ]
            print(f"| {kind} | {label} |", " | ".join(f"{f1:.2f}" for f1 in [untouched[label], *scores]), "|")
            axes.plot(LEVELS_DB, scores, style, label=label)
        axes.set(title=kind, xlabel="added noise over the P wave, dB", ylim=(0, 1))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("P F1")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    if plot:
        figure.savefig(plot)


def s_shares(dataset):
    dataset = dataset.select(dataset.metadata.s_sample.notna())
    labels = Labels.of(dataset)
    print(f"\nShare of {len(dataset)} S labels\n")
    print("| picker | record has an S pick | within 0.5 s | 1 s | 2 s | 3 s |\n" + "|---" * 6 + "|")
    for name in ("wavelet-ar", "ar"):
        picks = pick_records(load_picker(name), dataset).picks["S"]
        shares = [
            match(picks, labels.time_s["S"], labels.is_noise, within_s).score().recall
            for within_s in (np.inf, 0.5, 1, 2, 3)
        ]
        print(f"| `{name}` |", " | ".join(f"{share:.1%}" for share in shares), "|")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("dataset")
    parser.add_argument("noise")
    parser.add_argument("--split", default="test")
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    dataset = open_dataset(arguments.dataset).split(arguments.split)
    added_noise(dataset, arguments.noise, arguments.plot)
    s_shares(dataset)


if __name__ == "__main__":
    main()
