"""How many of SeisBench's own picks an exported model gives, each side at its default settings."""

import argparse
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import obspy

from larzeh.datasets.catalog import open_dataset
from larzeh.evaluation.material import sample
from larzeh.evaluation.speed import longest_stretch
from larzeh.export.seisbench import export_seisbench
from larzeh.peers.loading import load_seisbench
from larzeh.pickers.pipeline import pick_array
from larzeh.pickers.registry import load_picker
from larzeh.waveforms.blocks import Packet

PEERS = ["PhaseNet:original", "PhaseNet:volpick", "EQTransformer:volpick", "EQTransformer:pnw"]
TOLERANCE_S = 0.02 + 1e-6


def records(data: Path, count: int) -> Iterator[np.ndarray]:
    """A station's 38 continuous minutes, and records long enough for SeisBench to pick."""
    stream = obspy.read(data / "recordings/mesetas_2019_continuous/waveforms/CM.PRA.mseed")
    stream.trim(max(t.stats.starttime for t in stream), min(t.stats.endtime for t in stream))
    yield np.stack([stream.select(component=code)[0].data for code in "ZNE"])
    dataset = open_dataset(data / "corpus").split("test")
    whole = [
        not noise and dataset.waveform(n).shape[1] >= 6000 for n, noise in dataset.metadata.is_noise.items()
    ]
    chosen = sample(dataset.select(whole), count)
    yield from map(chosen.waveform, range(len(chosen)))


def unbroken(samples: np.ndarray) -> np.ndarray:
    """Larzeh takes a flat stretch for a gap and starts its windows after it, so neither side gets one."""
    rows = zip("ZNE", samples, strict=True)
    return longest_stretch([Packet("", "", "", code, 0, 100.0, row) for code, row in rows])


def compare(name: str, waveforms: list[np.ndarray]) -> tuple[int, int, int]:
    """SeisBench's picks, how many of them the exported file gives, and all the picks of that file."""
    model, _ = load_seisbench(name)
    with tempfile.TemporaryDirectory() as folder:
        export_seisbench(name, Path(folder, "peer.onnx"))
        picker = load_picker(Path(folder, "peer.onnx"))
    expected = same = given = 0
    for samples in waveforms:
        traces = [
            obspy.Trace(row.astype(float), {"channel": f"HH{code}", "sampling_rate": 100})
            for code, row in zip("ZNE", samples, strict=True)
        ]
        theirs = model.classify(obspy.Stream(traces).detrend("demean")).picks
        ours = pick_array(picker, samples, 100)
        expected, given = expected + len(theirs), given + len(ours)
        same += sum(
            any(our.phase == pick.phase and abs(our.time - pick.peak_time) <= TOLERANCE_S for our in ours)
            for pick in theirs
        )
    return expected, same, given


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=60)
    parser.add_argument("--as-stored", action="store_true", help="keep flat stretches, so windows may differ")
    options, data = parser.parse_args(), Path(os.environ.get("LARZEH_DATA", "."))
    waveforms = [each if options.as_stored else unbroken(each) for each in records(data, options.records)]
    waveforms = [each for each in waveforms if each.shape[1] >= 6000]
    print("| weights | SeisBench's picks | given within 0.02 s | share | other picks |\n" + "|---" * 5 + "|")
    for peer in PEERS:
        kind, weights = peer.split(":")
        expected, same, given = compare(f"seisbench:{kind}:{data}/peers/{kind.lower()}/{weights}", waveforms)
        print(f"| {peer} | {expected} | {same} | {same / expected:.1%} | {given - same} |", flush=True)


if __name__ == "__main__":
    main()
