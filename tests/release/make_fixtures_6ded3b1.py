"""Writes `fixtures/6ded3b1/` from the simulated network beside it. It was run once, with that release.

Never run it with later code: the fixtures stand for what users have stored with that release.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import obspy
import torch

from larzeh.export.checkpoint import load_checkpoint
from larzeh.network import messages
from larzeh.network.replay import Replay
from larzeh.pickers.registry import load_picker
from larzeh.waveforms.reading import read_packets
from larzeh.waveforms.stations import read_stations

EARLIER = Path(__file__).resolve().parent / "fixtures"
NETWORK = "network/waveforms --stations network/stations.xml"
KILLED_BEFORE_IT_WRITES = """
import os, sys
from larzeh.archive.catalogue import run
from larzeh.cli import main

run._write = lambda *_: os._exit(0)
main(sys.argv[1:])
"""
SETTINGS = """\
name: Alborz
policy: {min_magnitude: 4.5, shaking_intensity: 5, from_source: true}
association: {event_odds: 19, p_model_error: 0.04, s_model_error: 0.05, false_picks_per_hour: 12}
sites: [{name: Tehran, latitude: 35.69, longitude: 51.39, site_term: 0.5}]
locator: {name: octree, max_distance_km: 1000, max_depth_km: 200}
receivers:
  - {type: jsonl, path: sent.jsonl, send: [alerts, onsite, faults], max_per_s: 1}
"""


def larzeh(words, program=("-m", "larzeh")):
    subprocess.run([sys.executable, *program, *words.split()], check=True)


def keep(*patterns):
    for path in (path for pattern in patterns for path in Path().glob(pattern)):
        (EARLIER / "6ded3b1" / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, EARLIER / "6ded3b1" / path)


def models():
    small = "data.source=simulated:60 data.batch_size=8 data.steps_per_epoch=10 model.channels=8"
    larzeh(f"train {small} trainer.max_epochs=6 trainer.enable_progress_bar=false output=run")
    samples = np.array([[trace.data for trace in obspy.read("network/waveforms/XX.S000.mseed")]], np.float32)
    with torch.no_grad():
        curves = load_checkpoint("run/model.ckpt")[0].eval()(torch.from_numpy(samples[..., :3000])).numpy()
    np.save("run/curves.npy", curves[..., ::10])
    larzeh("pick network/waveforms --model run/model.onnx --details --output picks.csv")
    larzeh("detect network/waveforms --output detections.csv")
    keep("run/*.ckpt", "run/*.onnx", "run/*.yaml", "run/*.json", "run/*.csv", "run/*.npy")
    keep("picks.csv*", "detections.csv")


def results():
    larzeh(f"catalogue {NETWORK} --output results")
    larzeh(f"catalogue {NETWORK} --output unfinished", ("-c", KILLED_BEFORE_IT_WRITES))
    Path("settings.yaml").write_text(SETTINGS)
    larzeh(f"replay {NETWORK} --settings settings.yaml --records --output replay")
    packets = [p for path in sorted(Path("network/waveforms").iterdir()) for p in read_packets(path, print)]
    said = Replay(packets, read_stations("network/stations.xml"), load_picker(), records=True).run()
    Path("messages.jsonl").write_bytes(b"".join(messages.encode(message) + b"\n" for message in said))
    keep("results/*", "unfinished/.*", "replay/*", "settings.yaml", "messages.jsonl")


def deployment():
    larzeh(
        "deploy network/stations.xml --settings settings.yaml --output wide --bus-servers 3 --standby "
        "--host a.example.org --host b.example.org --host c.example.org "
        "--seedlink seedlink.example.org:18000 --node north=XX.S000,XX.S001 "
        "--web-port 8090 --monitor-port 9500"
    )
    options = Path("wide/authority/options.json")
    options.write_text(options.read_text().replace(f"{Path.cwd()}/", ""))
    keep("wide/*/*.yaml", str(options))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        shutil.copytree(EARLIER / "network", "network")
        for make in models, results, deployment:
            make()
