"""The shipped detectors and STA/LTA at their own thresholds: earthquakes found, and false detections.

    python -m benchmarks.accuracy.detectors

A record counts as found if any window in it is a hit, or for STA/LTA if it has a trigger.
"""

import os
from pathlib import Path

import numpy as np

from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.records import RATE_HZ
from larzeh.evaluation.noise import ContinuousNoise, confirmed_picks
from larzeh.evaluation.records import Labels, pick_records
from larzeh.pickers.detector import load_detector
from larzeh.pickers.pipeline import pick_array
from larzeh.pickers.registry import load_picker


def main():
    data = Path(os.environ.get("LARZEH_DATA", "."))
    test, noise = open_dataset(data / "corpus").split("test"), ContinuousNoise.read([data / "noise/test"])
    print("| model | threshold | earthquakes found | precision | false detections an hour |")
    print("|---" * 5 + "|")

    def row(name, threshold, recall, precision, false):
        print(f"| `{name}` | {threshold} | {recall:.1%} | {precision:.3f} | {false / noise.hours:.1f} |")

    for name in ("lcnn", "lcnn-sa", "lcnn-cbam", "lcnn-se", "lcnn-ag"):
        detector = load_detector(name)
        scores = pick_records(detector, test).matches("event", Labels.of(test), detector.threshold).score()
        confirmed_picks(detector, noise.packets)
        row(name, f"{detector.threshold:g}", scores.recall, scores.precision, len(detector.take()))
    trigger, is_quake = load_picker("stalta"), ~test.metadata["is_noise"].to_numpy(bool)
    called = np.array([bool(pick_array(trigger, test.waveform(i), RATE_HZ)) for i in range(len(test))])
    false = len(confirmed_picks(trigger, noise.packets))
    row("stalta", "", called[is_quake].mean(), is_quake[called].mean(), false)


if __name__ == "__main__":
    main()
