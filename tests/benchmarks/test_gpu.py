"""`make gpu`, with the CPU as its device."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.gpu.__main__ import PARTS

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="its parts are forked")]


def parts(folder, *options, **environment):
    output = folder / "results.json"
    command = [sys.executable, "-m", "benchmarks.gpu", "--toy", "--cores", "2", "--output", output, *options]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)
    assert output.exists(), done.stderr
    assert output.stat().st_size < 20_000
    return json.loads(output.read_text())["parts"]


def test_every_part_runs_and_the_last_picks_a_real_earthquake(tmp_path):
    results = parts(tmp_path, "--device", "cpu")
    assert list(results) == list(PARTS)
    for name, result in results.items():
        # A toy's timings mean nothing, so they may miss their marks.
        assert result["status"] in (("passed", "short") if name.endswith("ratio") else ("passed",)), result
    assert results["picking.ratio"]["times_as_fast"] > 0
    (p_phase, p_s), (s_phase, s_s) = list(results.values())[-1]["picks_s"]
    assert (p_phase, s_phase) == ("P", "S")
    assert p_s == pytest.approx(4.7, abs=0.1) and s_s > p_s


@pytest.mark.gpu
def test_no_part_fails_on_a_real_gpu(tmp_path):
    assert not {name: result for name, result in parts(tmp_path).items() if result["status"] == "failed"}


def test_a_part_that_lacks_a_library_is_not_run_and_picking_needs_no_training_library(tmp_path):
    for name in ("torch", "pytorch_lightning", "seisbench", "onnx", "hydra"):
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError('No module named {name}')")
    chosen = ["--only", "picking.export_parity", "--only", "picking.recording"]
    results = parts(tmp_path, "--device", "cpu", *chosen, PYTHONPATH=str(tmp_path))
    assert [result["status"] for result in results.values()] == ["not run", "passed"]
    assert results["picking.export_parity"]["reason"] == "No module named torch"
