"""Fine-tunes on a few events of collections that the start never saw, and scores on their other events.

    python -m benchmarks.training.finetuning START DATASET COLLECTION... [--noise FOLDER] [--set KEY=VALUE]

Each seed draws its own events, never from the test split. They are split and trained on as a user's would be,
with default settings. F1 is the mean of P and S, at each model file's own thresholds.
"""

import argparse
import json
import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.splits import assign_splits
from larzeh.evaluation.noise import ContinuousNoise, confirmed_picks
from larzeh.evaluation.summary import markdown_table
from larzeh.training.architecture import open_any
from larzeh.training.config import compose
from larzeh.training.finetuning.comparison import compare, event_counts
from larzeh.training.finetuning.start import load_start
from larzeh.training.provenance import overlap
from larzeh.training.run import train


class Scorer:
    """Scores models on a collection's events and on noise, as the model file runs."""

    def __init__(self, collection, noise, start):
        self.collection, self.noise = collection, noise
        self.events = collection.metadata["event"].unique()
        self.start = self.measure(start)

    def measure(self, name):
        model = open_any(str(name))
        false = len(confirmed_picks(model.load({}), self.noise.packets)) if self.noise else np.nan
        return event_counts(model, self.collection), false / (self.noise.hours if self.noise else 1)

    def change(self, counts, drawn):
        others = ~np.isin(self.events, drawn)
        return compare(
            *({task: rows[others] for task, rows in each.items()} for each in (self.start[0], counts))
        )


def trial(scorer, start, count, seed, overrides=()):
    table = scorer.collection.metadata
    drawn = np.random.default_rng(seed).permutation(table["event"][table["split"] != "test"].unique())[:count]
    own = scorer.collection.select(table["event"].isin(drawn)).assign(split=None)
    own = own.assign(split=assign_splits(own.metadata))
    with tempfile.TemporaryDirectory() as folder:
        usual = [f"init={start}", f"seed={seed}", f"output={folder}", "trainer.enable_progress_bar=false"]
        started_s = time.process_time()
        train(compose([*usual, *overrides]), own)
        cpu_s = time.process_time() - started_s
        report = json.loads(Path(folder, "finetune.json").read_text())
        counts, false = scorer.measure(folder)
    change = scorer.change(counts, drawn)
    before, after, gain = change.f1["mean"]
    return {
        "collection": table["collection"][0],
        "events": len(drawn),
        "seed": seed,
        "scored_events": change.events,
        "kept": report["kept"],
        "before": before.value,
        "after": after.value,
        **dict(zip(("gain", "gain_low", "gain_high"), gain, strict=True)),
        "false_before": scorer.start[1],
        "false_after": false,
        "dev_events": report["dev"]["events"],
        "dev_gain": report["dev"]["f1"]["mean"]["gain"]["value"],
        "dev_chance": report["dev"]["chance_of_gain"],
        "cpu_s": cpu_s,
    }


def summary(trials):
    rows = [
        {
            "collection": collection,
            "events": str(events),
            "scored on": f"{runs.scored_events.min()}",
            "start": f"{runs.before.mean():.3f}",
            "gain, by seed": ", ".join(
                f"{run.gain:+.3f}" if run.kept == "tuned" else "start kept" for run in runs.itertuples()
            ),
            "false an hour, start and worst": f"{runs.false_before.max():.1f}, {runs.false_after.max():.1f}",
        }
        for (collection, events), runs in trials.groupby(["collection", "events"], sort=False)
    ]
    worst, cpu_s = trials.gain.min(), trials.cpu_s.median()
    return (
        f"{markdown_table(rows)}\nThe worst gain is {worst:+.3f}. A run took a median of {cpu_s:.0f} CPU s."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("start")
    parser.add_argument("dataset")
    parser.add_argument("collections", nargs="+")
    parser.add_argument("--events", type=int, nargs="+", default=[5, 20, 100])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--noise", help="Continuous noise to count false picks on. It is not trained on.")
    parser.add_argument("--set", action="append", default=[], help="An override of `larzeh train`.")
    parser.add_argument("--output", help="A CSV file for every run's figures.")
    arguments = parser.parse_args()
    collections = [open_dataset(arguments.dataset, collections=[name]) for name in arguments.collections]
    _, description = load_start(arguments.start)
    for how in filter(None, (overlap(description, collection) for collection in collections)):
        parser.error(f"{arguments.start} {how}; choose another start, or other collections")
    logging.disable(logging.WARNING)
    noise, trials = arguments.noise and ContinuousNoise.read([arguments.noise]), []
    for collection in collections:
        scorer = Scorer(collection, noise, arguments.start)
        for count in arguments.events:
            for seed in range(arguments.seeds):
                trials.append(trial(scorer, arguments.start, count, seed, arguments.set))
                if arguments.output:
                    pd.DataFrame(trials).round(4).to_csv(arguments.output, index=False)
    print(summary(pd.DataFrame(trials)))


if __name__ == "__main__":
    main()
