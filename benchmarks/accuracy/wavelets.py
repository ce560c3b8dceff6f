"""The table of detectors by wavelets, from the folder of a multirun, and which gaps in it are noise.

Each run is scored on one fixed set of windows from the test split, at the threshold that it chose on dev.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.holding import held
from larzeh.evaluation.summary import markdown_table
from larzeh.pickers.model_file import open_model
from larzeh.training.windows.detector import DetectorWindows


def scored_runs(folder: Path, windows: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    rows = []
    for path in sorted(folder.glob("*/model.onnx")):
        file, config = open_model(path), yaml.safe_load(path.with_name("config.yaml").read_bytes())
        batches = np.array_split(windows, -(-len(windows) // 16))
        probability = np.concatenate([file.session.run(None, {"waveforms": each})[0] for each in batches])
        called = probability >= file.spec.thresholds["event"]
        f1 = 2 * labels[called].sum() / (called.sum() + labels.sum())
        rows.append({"model": config["name"], "wavelet": config["model"]["wavelet"], "f1": f1})
    return pd.DataFrame(rows)


def print_gaps(table: pd.DataFrame) -> None:
    """Tukey's test on a two-way table, whose noise is what neither the model nor the wavelet explains."""
    from scipy.stats import studentized_range

    residuals = table.sub(table.mean(axis=1), axis=0) - table.mean() + table.mean(axis=None)
    freedom = (table.shape[0] - 1) * (table.shape[1] - 1)
    noise = np.sqrt((residuals**2).sum().sum() / freedom)
    print(f"The noise of one cell is {noise:.4f}.")
    for kind, means in (("models", table.mean(axis=1)), ("wavelets", table.mean())):
        least = studentized_range.ppf(0.95, len(means), freedom) * noise / np.sqrt(table.size / len(means))
        pairs = itertools.combinations(means.sort_values(ascending=False).items(), 2)
        real = [f"{high} over {low}" for (high, a), (low, b) in pairs if a - b > least]
        print(f"The means of two {kind} must differ by {least:.4f} to count: {', '.join(real) or 'none do'}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path)
    parser.add_argument("dataset")
    parser.add_argument("--windows", type=int, default=3000)
    options = parser.parse_args()
    length = open_model(next(options.runs.glob("*/model.onnx"))).spec.geometry["window_samples"]
    drawn = DetectorWindows(held(open_dataset(options.dataset).split("test"), 0), length, augment=False)
    batch = drawn.finish(*drawn.read(0, options.windows))
    windows, labels = batch["waveforms"].numpy(), batch["labels"].numpy()
    table = scored_runs(options.runs, windows, labels).pivot_table("f1", "model", "wavelet")
    shown = table.assign(mean=table.mean(axis=1))
    shown.loc["mean"] = shown.mean()
    print(markdown_table(shown.map("{:.3f}".format).reset_index().to_dict("records")))
    print_gaps(table)


if __name__ == "__main__":
    main()
