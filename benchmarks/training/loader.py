"""How many augmented and labelled training windows are made in a CPU second.

    python -m benchmarks.training.loader [OVERRIDE...]

The overrides are those of `larzeh train`. With a GPU, only the reading is left to the host.
"""

import statistics
import sys
import time
from collections.abc import Iterable

import torch
from hydra.utils import instantiate

from larzeh.datasets.holding import held
from larzeh.export.checkpoint import build_model
from larzeh.training.config import compose, plain_settings
from larzeh.training.run import open_data, open_noise
from larzeh.training.windows.feed import BLOCK_WINDOWS, Blocks, TrainingFeed

WINDOWS, ROUNDS = 8 * BLOCK_WINDOWS, 5


def main() -> None:
    config = compose(sys.argv[1:] or ["experiment=corpus"])
    settings, task = plain_settings(config), instantiate(config.task, _convert_="all")
    records = held(open_data(config).split("train"), settings["data"]["memory_gb"] * 1e9)
    model = build_model(settings["model"])
    windows = task.training_examples(records, model, open_noise(settings), seed=0)
    size = settings["data"]["batch_size"]
    feed = TrainingFeed(Blocks(windows, torch.device("cpu")), size, WINDOWS // size)
    # The first round warms up.
    rates = [_rate(feed, len(feed) * size) for _ in range(1 + ROUNDS)][1:]
    reading = _rate(
        (windows.read(start, BLOCK_WINDOWS) for start in range(0, WINDOWS, BLOCK_WINDOWS)), WINDOWS
    )
    print("| samples | windows a CPU second, median | range | reading alone |\n|---|---|---|---|")
    spread = f"{min(rates):,.0f} to {max(rates):,.0f}"
    print(f"| {model.window_samples} | {statistics.median(rates):,.0f} | {spread} | {reading:,.0f} |")


def _rate(made: Iterable[object], windows: int) -> float:
    began_s = time.process_time()
    for _ in made:
        pass
    return windows / (time.process_time() - began_s)


if __name__ == "__main__":
    main()
