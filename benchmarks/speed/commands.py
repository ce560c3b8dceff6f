"""CPU time and peak memory of every command that ends by itself, and of every public function.

    python -m benchmarks.speed.commands --data $LARZEH_DATA
    python -m benchmarks.speed.commands --only replay --only cut --size small --beside CHECKOUT

Each call is a new process on one thread, so its figures include its start-up. Small inputs are simulated, or
ObsPy's example. Large ones are a simulated station-day, or real data, which are left out without --data.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
SWARM = "swarm/waveforms --stations swarm/stations.xml"
SEQUENCE = "data/recordings/ridgecrest_2019_sequence"
SKS = "data/recordings/teleseism_sks_radial"
FEW_STEPS = "trainer.max_steps=4 trainer.enable_progress_bar=false"


def recording(folder):
    return f"{folder}/waveforms --stations {folder}/stations.xml"


class Call(NamedTuple):
    """A command's arguments, or a Python call. Each writes to OUT."""

    small: str
    large: str = ""


CALLS = {
    "--help": Call("--help"),
    "demo": Call("demo -o OUT"),
    "pick": Call("pick record.mseed -o OUT.csv", "pick day.mseed -o OUT.csv"),
    "pick --plot": Call("pick record.mseed --plot OUT.png", "pick day.mseed --plot OUT.png"),
    "pick -m stalta": Call("pick record.mseed -m stalta", "pick day.mseed -m stalta"),
    "detect": Call("detect record.mseed", "detect day.mseed"),
    "catalogue": Call(f"catalogue {SWARM} -o OUT", f"catalogue {recording(SEQUENCE)} -o OUT"),
    "catalogue --picks": Call(
        "catalogue --picks results/picks.csv --stations swarm/stations.xml -o OUT",
        "catalogue --picks data/amatrice_picks/picks.csv --stations data/amatrice_picks/stations.csv -o OUT",
    ),
    "replay": Call(
        f"replay {recording('network')} -o OUT",
        f"replay {recording('data/recordings/pleasant_hill_2019_m4.5')} -o OUT",
    ),
    "bulletin": Call("bulletin results", "bulletin large-results"),
    "backup": Call("backup results -o OUT", "backup large-results -o OUT"),
    "prune": Call("prune results --keep-days 36500", "prune large-results --keep-days 36500"),
    "deploy": Call(
        "deploy network/stations.xml -o OUT",
        "deploy data/recordings/pazarcik_2023_m7.7/stations.xml --node-per-station -o OUT",
    ),
    "fill-gaps": Call("fill-gaps gap.mseed -o OUT", "fill-gaps gaps.mseed -o OUT"),
    "stransform": Call("stransform record.mseed -o OUT", "stransform swarm/waveforms/XX.S000.mseed -o OUT"),
    "deconvolve": Call(
        "deconvolve pulses.mseed -o OUT", f"deconvolve {recording(SKS)} --event {SKS}/catalog.csv -o OUT"
    ),
    "cut": Call(
        "cut swarm/waveforms --picks results -o OUT",
        f"cut {SEQUENCE}/waveforms --picks {SEQUENCE}/picks.csv -o OUT",
    ),
    "calibrate": Call(
        "calibrate stream --data simulated:84 -o OUT.onnx",
        "calibrate stream --data data/corpus --noise data/noise/test --false-per-hour 1 -o OUT.onnx",
    ),
    "benchmark": Call("benchmark simulated:84 -m stream -o OUT", "benchmark data/corpus -m stream -o OUT"),
    "export": Call("export lcnn -o OUT.onnx", "export stream -o OUT.onnx"),
    "train": Call(f"train data.source=simulated:60 {FEW_STEPS} output=OUT"),
    "crossvalidate": Call(f"crossvalidate model=lcnn data.source=simulated:40 {FEW_STEPS} --folds 2 -o OUT"),
    "pick()": Call("larzeh.pick('record.mseed')", "larzeh.pick('day.mseed')"),
    "detect()": Call("larzeh.detect('record.mseed')", "larzeh.detect('day.mseed')"),
    "annotate()": Call("larzeh.annotate('record.mseed')", "larzeh.annotate('day.mseed')"),
    "read_stations()": Call(
        "larzeh.read_stations('swarm/stations.xml')",
        "larzeh.read_stations('data/recordings/pazarcik_2023_m7.7/stations.xml')",
    ),
    # The rest run the code of their commands, which have the large inputs.
    "make_catalogue()": Call("larzeh.make_catalogue('swarm/waveforms', 'swarm/stations.xml', 'OUT')"),
    "cut()": Call("larzeh.cut('swarm/waveforms', 'results', 'OUT')"),
    "benchmark()": Call("larzeh.benchmark('simulated:84', 'stream', 'OUT')"),
    "export_model()": Call("larzeh.export_model('lcnn', 'OUT.onnx')"),
    "crossvalidate()": Call(
        f"larzeh.crossvalidate('model=lcnn data.source=simulated:40 {FEW_STEPS}'.split(), 'OUT', folds=2)"
    ),
}


def write_inputs():
    import numpy as np
    import obspy
    from scipy.ndimage import gaussian_filter1d

    import larzeh
    from benchmarks.speed.archive import generated_day
    from larzeh.network.simulator import write_scenario, write_swarm

    obspy.read().write("record.mseed")
    day = generated_day()
    day.write("day.mseed", reclen=512)
    start = day[0].stats.starttime
    for name, gaps in ("gap.mseed", 1), ("gaps.mseed", 60):
        ends = [(start + 60 * minute, start + 60 * minute + 59.5) for minute in range(gaps + 1)]
        obspy.Stream([day[0].slice(*each) for each in ends]).write(name)
    pulses = np.repeat([0, 1, 0, -0.6, 0], [100, 30, 90, 20, 160])
    blurred = gaussian_filter1d(pulses, 4) + np.random.default_rng(0).normal(0, 0.02, len(pulses))
    obspy.Trace(blurred, {"station": "SIM", "sampling_rate": 20}).write("pulses.mseed")
    write_scenario("network")
    write_swarm("swarm")
    larzeh.make_catalogue("swarm/waveforms", "swarm/stations.xml", "results")
    if Path("data").exists():
        day = Path("data/amatrice_picks")
        larzeh.make_catalogue([], day / "stations.csv", "large-results", picks=day / "picks.csv")


def cost(arguments, folder, checkout, log):
    """The CPU seconds and peak megabytes of one Python process."""
    environment = os.environ | {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    environment |= {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""}
    with log.open("w") as file:
        call = [sys.executable, *arguments]
        process = subprocess.Popen(call, cwd=folder, env=environment, stdout=file, stderr=subprocess.STDOUT)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{shlex.join(arguments)} failed:\n{log.read_text()}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def cell(text, folder, checkout, output, repeats):
    needs_data = "data/" in text or "large-results" in text
    if not text or (needs_data and not (folder / "data").exists()):
        return ""
    text, costs = text.replace("OUT", f"{output}/out"), []
    is_python = text.startswith("larzeh.")
    arguments = ["-c", f"import larzeh; {text}"] if is_python else ["-m", "larzeh", *shlex.split(text)]
    for _ in range(repeats):
        shutil.rmtree(folder / output, ignore_errors=True)
        (folder / output).mkdir(parents=True)
        costs.append(cost(arguments, folder, checkout, folder / output / "log"))
    return "{:.1f} s, {:.0f} MB".format(*min(costs))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of real recordings, picks and the corpus")
    parser.add_argument("--only", action="append", choices=CALLS, metavar="NAME")
    parser.add_argument("--size", action="append", choices=Call._fields)
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="time that code too")
    parser.add_argument("--repeats", type=int, default=1, help="the quickest counts")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep inputs and outputs here")
    given = parser.parse_args()
    checkouts = {"this": ROOT} | ({"beside": given.beside.resolve()} if given.beside else {})
    columns = [(size, label) for size in given.size or Call._fields for label in checkouts]
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        if not (folder / "results").exists():
            folder.mkdir(exist_ok=True)
            if given.data:
                (folder / "data").symlink_to(given.data.resolve())
            # A child's peak memory counts from its parent's, so this process stays small.
            cost(["-c", f"from {__spec__.name} import *; write_inputs()"], folder, ROOT, folder / "log")
        print("| call |", " | ".join(map(", ".join, columns)), f"|\n|{'---|' * (len(columns) + 1)}")
        for name in given.only or CALLS:
            cells = [
                cell(getattr(CALLS[name], size), folder, checkouts[label], output, given.repeats)
                for size, label in columns
                for output in [Path("outputs", label, size, name.replace(" ", "").replace("()", "_"))]
            ]
            print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
