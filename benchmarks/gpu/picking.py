"""The GPU checks of exporting and picking. Each imports what it needs, which may be missing."""

import json
import multiprocessing
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.gpu.setup import Setup

PARITY_MARK = 1e-3
AGREEMENT_MARK = 0.99
RATIO_MARK = 5.0
# One step of the streaming picker's curves.
SAME_PICK_NS = 20_000_000
DAYS_A_CORE, PEER_DAYS_A_PROCESS = 8, 3
# Each takes about 15 MB of scratch space.
MOST_DAYS = 256
_barrier: Any = None


def export_parity(setup: Setup) -> dict[str, Any]:
    """The largest difference between torch's probabilities on the device and those of the exported file."""
    import torch

    from larzeh.export.checkpoint import export_checkpoint, load_checkpoint
    from larzeh.pickers.model_file import open_model, shipped_models

    torch.backends.cudnn.allow_tf32 = False
    # Without onnxruntime-gpu this still shows that torch on the card computes what the file does.
    device = _picking_device(setup) if _has_runtime(setup) else "cpu"
    samples, differences = _continuous(setup, 8), {}
    for name in ["lcnn"] if setup.toy else shipped_models():
        path, model = setup.folder / f"{name}.onnx", load_checkpoint(name)[0].to(setup.device)
        export_checkpoint(name, path, quantise=False, polarity=None)
        file, length = open_model(path, device=device), model.window_samples
        windows = np.stack([samples[:, start : start + length] for start in range(0, 8000, 1000)])
        with torch.inference_mode():
            expected = model(torch.from_numpy(windows).to(setup.device)).cpu().numpy()
        if file.spec.kind == "stream":
            actual, expected = _aligned_curves(file, windows, expected)
        else:
            actual = file.run_windows(file.session.get_outputs()[0].name, windows)
        differences[name] = float(f"{np.abs(actual - expected).max():.2g}")
    passed = all(difference <= PARITY_MARK for difference in differences.values())
    return {"passed": passed, "files_ran_on": device, "largest_difference": differences}


def _aligned_curves(file: Any, windows: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A streaming file's event, P and S come late, and torch smooths its own ends differently."""
    from larzeh.pickers.streaming.network import States

    states, sizes = States(file), file.spec.geometry
    for slot in range(len(windows)):
        states.reset(slot)
    curves = states.step(range(len(windows)), windows[:, :, : windows.shape[2] // 100 * 100].copy())
    actual = curves[:, :3, sizes["late_delay_samples"] // sizes["curve_step_samples"] :]
    return actual[:, :, 50:], expected[:, :3, 50 : actual.shape[2]]


def agreement(setup: Setup) -> dict[str, Any]:
    """The device's picks and detections against the CPU's: on records, on one long record, and as if live."""
    from larzeh.pickers.detector import load_detector
    from larzeh.pickers.pipeline import Pipeline, pick_array, record_packets
    from larzeh.pickers.registry import load_picker

    device, count = _picking_device(setup), 12 if setup.toy else 500
    samples = _continuous(setup, count)
    packets = [
        packet
        for number, record in enumerate(_records(setup, count))
        for packet in record_packets(record, 100.0, station=str(number))
    ]

    def found(model: str, where: str) -> list[tuple[Any, int]]:
        is_detector = model.startswith("lcnn")
        picker = (load_detector if is_detector else load_picker)(model, device=where)
        pipeline = Pipeline(picker)
        picks = [pick for pick in pipeline.feed(packets) + pipeline.flush() if pick.status == "confirmed"]
        picks += pick_array(picker, samples, 100.0)
        if model == "stream":
            picks += pick_array(picker, samples[:, : 100 * count], 100.0, start_ns=10**18, chunk_s=1)
        spans = picker.take() if is_detector else []
        return [((p.sensor, p.phase), p.time_ns) for p in picks] + [(d.sensor, d.start_ns) for d in spans]

    models = {}
    for model in ["stream", "lcnn-sa"] if setup.toy else ["stream", "multitask", "lcnn-sa"]:
        on_cpu, on_device = found(model, "cpu"), found(model, device)
        share = round(agreeing_share(on_cpu, on_device), 4)
        models[model] = {"on_cpu": len(on_cpu), "on_device": len(on_device), "agreeing": share}
    return {"passed": all(each["agreeing"] >= AGREEMENT_MARK for each in models.values()), **models}


def agreeing_share(one: Sequence[tuple[Any, int]], other: Sequence[tuple[Any, int]]) -> float:
    """Of the picks of both sides, each a key and a time, the share that the other side has too."""

    def found_again(these: Sequence[tuple[Any, int]], those: Sequence[tuple[Any, int]]) -> int:
        times: dict[Any, list[int]] = {}
        for key, time_ns in those:
            times.setdefault(key, []).append(time_ns)
        return sum(
            any(abs(t - time_ns) <= SAME_PICK_NS for t in times.get(key, ())) for key, time_ns in these
        )

    return (found_again(one, other) + found_again(other, one)) / max(len(one) + len(other), 1)


def speed(setup: Setup) -> dict[str, Any]:
    """Station-days a second of `larzeh pick`, from miniSEED to CSV. Starting its workers is counted."""
    from larzeh.cli import cli

    device = _picking_device(setup)
    short, files, days = _archive(setup)

    def seconds(paths: list[Path], where: str) -> float:
        output, started = setup.folder / f"{len(paths)}-{where}.csv", time.perf_counter()
        options = ["--device", where, "--threads", str(min(setup.cores, len(paths))), "--output", str(output)]
        if cli(["pick", *map(str, paths), *options], standalone_mode=False):
            raise RuntimeError("larzeh pick could not use all of its input")
        return time.perf_counter() - started

    start_up_s = seconds([short], device)
    shares = {device: files} if setup.toy else {device: files, "cpu": files[: 2 * setup.cores]}
    rates = {where: round(days * len(paths) / seconds(paths, where), 3) for where, paths in shares.items()}
    (setup.folder / "speed.json").write_text(json.dumps(rates[device]))
    return {
        "station_days": round(days * len(files), 2),
        "start_up_s": round(start_up_s, 1),
        "a_second": rates,
    }


def ratio(setup: Setup) -> dict[str, Any]:
    """`speed` over that of SeisBench's PhaseNet, in one process or in one a core, whichever is faster."""
    import seisbench.models  # noqa: F401

    if not (setup.folder / "speed.json").exists():
        raise ImportError("it needs the result of picking.speed")
    short, files, days = _archive(setup)
    context, rates = multiprocessing.get_context("fork"), {}
    for count in [1] if setup.toy else sorted({1, min(setup.cores, len(files))}):
        global _barrier
        _barrier = context.Barrier(count)
        shares = [files[worker::count][:PEER_DAYS_A_PROCESS] for worker in range(count)]
        with ProcessPoolExecutor(count, context) as pool:
            timings = [pool.submit(_phasenet_seconds, setup, short, share, count) for share in shares]
            rates[count] = round(days * sum(map(len, shares)) / max(each.result() for each in timings), 3)
    times = json.loads((setup.folder / "speed.json").read_text()) / max(rates.values())
    return {
        "passed": times >= RATIO_MARK,
        "times_as_fast": round(times, 2),
        "phasenet": Path(setup.phasenet).name if setup.phasenet else "untrained",
        "its_station_days_a_second_by_processes": rates,
    }


def _phasenet_seconds(setup: Setup, short: Path, files: list[Path], processes: int) -> float:
    import obspy
    import torch
    from seisbench.models import PhaseNet

    torch.set_num_threads(1 if setup.toy else setup.cores // processes)
    options = {"overlap": 0.5, "batch_size": 1024, "copy": False}
    if not setup.phasenet:
        options |= {"P_threshold": 1.0, "S_threshold": 1.0}
    try:
        model = (PhaseNet.load(setup.phasenet) if setup.phasenet else PhaseNet()).to(setup.device)
        model.classify(obspy.read(short), **options)
    finally:
        _barrier.wait()
    started = time.perf_counter()
    for path in files:
        model.classify(obspy.read(path), **options)
    return time.perf_counter() - started


def recording(setup: Setup) -> dict[str, Any]:
    """The shipped `stream` on ObsPy's example, a real local earthquake whose P comes 4.7 s in."""
    import obspy

    import larzeh

    stream = obspy.read()
    picks = larzeh.pick(stream, device=_picking_device(setup))
    seconds = [(pick.phase, round(pick.time - stream[0].stats.starttime, 2)) for pick in picks]
    passed = [phase for phase, _ in seconds] == ["P", "S"] and abs(seconds[0][1] - 4.7) <= 0.1
    return {"passed": passed, "picks_s": seconds}


def _has_runtime(setup: Setup) -> bool:
    import onnxruntime

    from larzeh.pickers.devices import CUDA_PROVIDER

    return setup.device == "cpu" or CUDA_PROVIDER in onnxruntime.get_available_providers()


def _picking_device(setup: Setup) -> str:
    from larzeh.pickers.devices import CPU_AS_GPU

    if not _has_runtime(setup):
        raise ImportError("it needs onnxruntime-gpu in place of onnxruntime")
    return CPU_AS_GPU if setup.device == "cpu" else setup.device


def _records(setup: Setup, count: int) -> list[np.ndarray]:
    from larzeh.datasets.catalog import open_dataset

    dataset = open_dataset(setup.data)
    return [dataset.waveform(row) for row in np.random.default_rng(0).permutation(len(dataset))[:count]]


def _continuous(setup: Setup, count: int) -> np.ndarray:
    """Records end to end, at one level of noise. With an earthquake a minute, that is a very busy station."""
    records = [record - record.mean(axis=1, keepdims=True) for record in _records(setup, count)]
    levels = [np.median(np.abs(np.diff(record[0, :200]))) or 1 for record in records]
    return np.concatenate([each / level for each, level in zip(records, levels, strict=True)], axis=1)


def _archive(setup: Setup) -> tuple[Path, list[Path], float]:
    """Two minutes to warm up on, a file for each station, and the days in each. All hold the same samples."""
    from larzeh.evaluation.speed import write_station

    hours, count = (0.2, 2) if setup.toy else (24, min(DAYS_A_CORE * setup.cores, MOST_DAYS))
    short, folder = setup.folder / "short.mseed", setup.folder / "archive"
    files = [folder / f"S{number:04}.mseed" for number in range(count)]
    if not folder.exists():
        folder.mkdir()
        samples = (20 * _continuous(setup, 8 if setup.toy else 200)).round().clip(-(2**23), 2**23)
        write_station(short, samples, 2 / 60)
        write_station(files[0], samples, hours)
        content = files[0].read_bytes()
        for path in files:
            path.write_bytes(content.replace(b"SPEED", path.stem.encode()))
    return short, files, hours / 24
