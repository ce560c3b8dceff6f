"""Runs every GPU check and timing in under eight minutes, with no network, and writes one results file.

A part is `passed`, `short` of its mark, `failed`, or `not run` because a library is missing. Each runs in a
process of its own, so that one which crashes or hangs does not end the others.
"""

import argparse
import importlib
import json
import multiprocessing
import os
import pkgutil
import platform
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from importlib.metadata import distributions
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from benchmarks.gpu.setup import Setup
from larzeh import __version__
from larzeh.errors import UsageError
from larzeh.files import atomic_path
from larzeh.pickers.devices import Device

# Each part's function, and the seconds after which it is stopped.
PARTS = {
    "training.precisions": 130,
    "training.resuming": 40,
    "training.ratio": 80,
    "picking.export_parity": 50,
    "picking.agreement": 40,
    "picking.speed": 55,
    "picking.ratio": 50,
    "picking.recording": 15,
}
# Imported once for all parts. None of them starts CUDA, which a forked process could then not use.
_SLOW_IMPORTS = ("torch", "pytorch_lightning", "seisbench.models", "larzeh.training.run")
_LIBRARIES = {"torch", "pytorch-lightning", "seisbench", "onnxruntime", "onnxruntime-gpu"}


def run_part(name: str, setup: Setup, limit_s: float) -> dict[str, Any]:
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=_answer, args=(name, setup, sender))
    started = time.monotonic()
    process.start()
    sender.close()
    try:
        stopped = {"status": "failed", "reason": f"stopped after {limit_s:g} s"}
        result = receiver.recv() if receiver.poll(limit_s) else stopped
    except EOFError:
        result = {"status": "failed", "reason": "its process died"}
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.join()
    return result | {"seconds": round(time.monotonic() - started, 1)}


def _answer(name: str, setup: Setup, sender: Connection) -> None:
    # A group of its own lets the part be stopped together with its workers.
    os.setsid()
    try:
        found = pkgutil.resolve_name(f"benchmarks.gpu.{name.replace('.', ':')}")(setup)
        result = {"status": "passed" if found.pop("passed", True) else "short"} | found
    except ImportError as error:
        result = {"status": "not run", "reason": str(error)}
    except Exception as error:
        traceback.print_exc()
        result = {"status": "failed", "reason": f"{type(error).__name__}: {error}"[:500]}
    sender.send(json.loads(json.dumps(result, default=lambda number: number.item())))


def cards() -> list[str]:
    if not shutil.which("nvidia-smi"):
        return []
    query = ["nvidia-smi", "--query-gpu=name,memory.total,driver_version", "--format=csv,noheader"]
    answer = subprocess.run(query, capture_output=True, text=True)
    return [] if answer.returncode else answer.stdout.splitlines()


def parsed_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, or cpu to run the GPU's code there")
    parser.add_argument("--data", help="a data set's folder; by default records are simulated")
    parser.add_argument("--phasenet", help="SeisBench weights to time; by default an untrained PhaseNet")
    parser.add_argument("--cores", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--only", action="append", choices=list(PARTS), help="may be repeated")
    parser.add_argument("--toy", action="store_true", help="only show that every part runs")
    parser.add_argument("--output", type=Path, default=Path("gpu-results.json"))
    options = parser.parse_args()
    try:
        options.device = str(Device.parse(options.device))
    except UsageError as error:
        parser.error(str(error))
    if options.device != "cpu" and not cards():
        parser.error("nvidia-smi finds no GPU; --device cpu runs the same code without one")
    options.data = options.data or f"simulated:{60 if options.toy else 2000}"
    return options


def main() -> None:
    options = parsed_options()
    report: dict[str, Any] = {
        "larzeh": __version__,
        "python": platform.python_version(),
        "libraries": {each.name: each.version for each in distributions() if each.name in _LIBRARIES},
        "cards": cards(),
        "device": options.device,
        "cores": options.cores,
        "data": Path(options.data).name,
        "toy": options.toy,
        "parts": {},
    }
    with tempfile.TemporaryDirectory() as folder:
        os.environ.setdefault("SEISBENCH_CACHE_ROOT", str(Path(folder, "seisbench")))
        for module in _SLOW_IMPORTS:
            with suppress(ImportError):
                importlib.import_module(module)
        setup = Setup(
            options.device, options.data, options.toy, options.cores, Path(folder), options.phasenet
        )
        for name in [name for name in PARTS if name in (options.only or PARTS)]:
            # The limits are those of a run on a GPU.
            limit_s = PARTS[name] * (20 if setup.device == "cpu" else 1)
            result = report["parts"][name] = run_part(name, setup, limit_s)
            print(name, json.dumps(result), flush=True)
            with atomic_path(options.output) as scratch:
                scratch.write_text(json.dumps(report, indent=1) + "\n")
    print(f"The results are in {options.output}")
    sys.exit(any(part["status"] in ("failed", "short") for part in report["parts"].values()))


if __name__ == "__main__":
    main()
