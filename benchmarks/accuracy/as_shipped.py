"""A model's accuracy as a user gets it: miniSEED through `larzeh pick`, at the thresholds in its file."""

import argparse
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import obspy
import pandas as pd

from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.records import RATE_HZ, Dataset
from larzeh.evaluation.noise import ContinuousNoise
from larzeh.evaluation.records import PHASES, Labels
from larzeh.evaluation.scoring import RecordPicks, match

START = "2020-01-01T00:00:00Z"


def write_records(records: Dataset, path: Path) -> None:
    """Each record is a station, named for its row."""
    header = {"network": "XX", "sampling_rate": RATE_HZ, "starttime": START}
    traces = [
        obspy.Trace(samples.copy(), header | {"station": str(row), "channel": f"HH{code}"})
        for row in range(len(records))
        for code, samples in zip("ZNE", records.waveform(row), strict=True)
        if samples.any()
    ]
    obspy.Stream(traces).write(str(path), "MSEED")


def picked(source: Path, model: str) -> pd.DataFrame:
    command = [sys.executable, "-m", "larzeh", "pick", source, "--model", model]
    return pd.read_csv(io.BytesIO(subprocess.run(command, check=True, capture_output=True).stdout))


def main() -> None:
    data = Path(os.environ.get("LARZEH_DATA", "."))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["stream", "multitask"])
    parser.add_argument("--dataset", default=data / "corpus")
    parser.add_argument("--collection", action="append", help="score only these")
    parser.add_argument("--noise", type=Path, default=data / "noise/test")
    options = parser.parse_args()
    records = open_dataset(options.dataset, collections=options.collection).split("test")
    labels, hours = Labels.of(records), ContinuousNoise.read([options.noise]).hours
    print("| model | P F1 | S F1 | P error, s | S error, s | false an hour |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        write_records(records, Path(folder) / "records.mseed")
        for model in options.models:
            picks, scores = picked(Path(folder) / "records.mseed", model), []
            picks["time_s"] = (pd.to_datetime(picks["time"]) - pd.Timestamp(START)).dt.total_seconds()
            for phase in PHASES:
                rows = picks.loc[picks["phase"] == phase, ["station", "time_s", "probability"]].to_numpy()
                scores.append(match(RecordPicks.of(rows), labels.time_s[phase], labels.is_noise).score())
            cells = [f"{getattr(score, name):.3f}" for name in ("f1", "mae_s") for score in scores]
            print(f"| {model} | {' | '.join(cells)} | {len(picked(options.noise, model)) / hours:.1f} |")


if __name__ == "__main__":
    main()
