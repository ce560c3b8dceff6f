"""CPU seconds per station-day from miniSEED to picks, on one thread, beside SeisBench's models.

Each contestant runs in a process of its own. It first takes two minutes of data, and the CPU time until that
ends is its start-up. Then it takes the whole record. The contestants take turns for several rounds, so that a
machine whose speed drifts favours none, and the means are reported.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

OURS = ["stream", "stream-small", "multitask", "lcnn", "lcnn-sa", "lcnn-cbam", "lcnn-se", "lcnn-ag"]
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


def larzeh_command(model: str, output: Path) -> Callable[[str], None]:
    from larzeh.cli import cli
    from larzeh.pickers.model_file import open_model

    verb = "detect" if open_model(model).spec.kind == "detector" else "pick"

    def run(path: str) -> None:
        output.unlink(missing_ok=True)
        cli([verb, path, "--model", model, "--threads", "1", "--output", str(output)], standalone_mode=False)
        if not output.exists():
            raise RuntimeError(f"larzeh {verb} wrote nothing")

    return run


def seisbench_call(model: str, batch_size: int) -> Callable[[str], None]:
    import obspy
    import seisbench.models
    import torch

    torch.set_num_threads(1)
    _, kind, weights = model.split(":", 2)
    network = getattr(seisbench.models, kind).load(weights)
    return lambda path: network.classify(obspy.read(path), overlap=0.5, batch_size=batch_size, copy=False)


def work(model: str, folder: Path, repeats: int, batch_size: int) -> None:
    is_peer = model.startswith("seisbench:")
    run = seisbench_call(model, batch_size) if is_peer else larzeh_command(model, folder / "out.csv")
    run(str(folder / "short.mseed"))
    marks = [time.process_time()]
    for _ in range(repeats):
        run(str(folder / "long.mseed"))
        marks.append(time.process_time())
    runs = [after - before for before, after in pairwise(marks)]
    print(json.dumps({"start_up_s": marks[0], "cpu_s": statistics.mean(runs), "peak_mb": peak_memory_mb()}))


def peak_memory_mb() -> float:
    # Linux's ru_maxrss starts from the parent's size; the high-water mark does not.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(folder: str, batch_size: int, model: str, repeats: int, code: str = "") -> dict[str, float]:
    options = ["--worker", folder, "--model", model, f"--repeats={repeats}", f"--batch-size={batch_size}"]
    options += ["--beside", code] if code else []
    done = subprocess.run(
        [sys.executable, "-m", __spec__.name, *options],
        env=os.environ | ONE_THREAD,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(f"{model} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def write_records(source: Path, folder: Path, hours: float) -> None:
    from larzeh.evaluation.speed import longest_stretch, write_station
    from larzeh.waveforms.reading import read_packets

    samples = longest_stretch(read_packets(source))
    write_station(folder / "long.mseed", samples, hours)
    write_station(folder / "short.mseed", samples, 2 / 60)


def take_turns(record: Path, contestants: dict, options: argparse.Namespace) -> dict[str, dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        write_records(record, Path(folder), options.hours)
        rounds = [
            {name: measure(folder, options.batch_size, *how) for name, how in contestants.items()}
            for _ in range(options.rounds)
        ]
    return {
        name: {key: statistics.mean(each[name][key] for each in rounds) for key in first}
        for name, first in rounds[0].items()
    }


def print_table(results: dict[str, dict[str, float]], peers: list[str], hours: float) -> None:
    ratios = [f"times as fast as {peer}" for peer in peers]
    columns = [
        "model",
        "CPU s a busy day",
        *ratios,
        "CPU s a quiet day",
        "start-up, CPU s",
        "peak memory, MB",
    ]
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for name, result in results.items():
        cells = [
            name,
            f"{result['cpu_s'] * 24 / hours:.2f}",
            *(f"{results[peer]['cpu_s'] / result['cpu_s']:.2f}" for peer in peers),
            f"{result['quiet_s'] * 24 / hours:.2f}" if "quiet_s" in result else "",
            f"{result['start_up_s']:.1f}",
            f"{result['peak_mb']:.0f}",
        ]
        print(f"| {' | '.join(cells)} |")


def main() -> None:
    data = Path(os.environ.get("LARZEH_DATA", "."))
    parser = argparse.ArgumentParser(description=__doc__)
    record = data / "recordings/mesetas_2019_continuous/waveforms/CM.PRA.mseed"
    parser.add_argument("--record", type=Path, default=record, help="one station, repeated to length")
    parser.add_argument("--quiet", type=Path, default=data / "noise/test/CM.VMM11.mseed", help="only noise")
    parser.add_argument("--phasenet", default=data / "peers/phasenet/volpick", help="SeisBench weights")
    parser.add_argument("--eqtransformer", default=data / "peers/eqtransformer/volpick", help="the same")
    parser.add_argument("--model", action="append", help="a name or model file; by default all that ship")
    parser.add_argument("--beside", type=Path, help="a checkout of another Larzeh, to time as well")
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--repeats", type=int, default=3, help="of our models, in each round")
    parser.add_argument("--peer-repeats", type=int, default=1)
    parser.add_argument("--batch-size", type=int, default=256, help="SeisBench's; 256 is its default")
    parser.add_argument("--worker", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        sys.path[:0] = [str(options.beside)] if options.beside else []
        return work(options.model[0], options.worker, options.repeats, options.batch_size)

    from larzeh.evaluation.speed import processor_name

    peers = {"PhaseNet": options.phasenet, "EQTransformer": options.eqtransformer}
    ours = {}
    for model in options.model or OURS:
        ours[Path(model).name] = model, options.repeats
        if options.beside and (options.beside / f"larzeh/weights/{model}.onnx").exists():
            ours[f"{Path(model).name} of {options.beside.name}"] = model, options.repeats, str(options.beside)
    theirs = {kind: (f"seisbench:{kind}:{path}", options.peer_repeats) for kind, path in peers.items()}
    results = take_turns(options.record, ours | theirs, options)
    for name, quiet in take_turns(options.quiet, ours, options).items():
        results[name]["quiet_s"] = quiet["cpu_s"]
    print_table(results, list(peers), options.hours)
    records = f"{options.record.name} and of {options.quiet.name}"
    print(f"\n{options.hours:g} hours of {records}; {processor_name()}, one thread.")


if __name__ == "__main__":
    main()
