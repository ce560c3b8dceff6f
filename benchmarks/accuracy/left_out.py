"""A recipe's accuracy on regions and noise stations that it never saw.

    python -m benchmarks.accuracy.left_out runs/left-out multitask experiment=multitask
    python -m benchmarks.accuracy.left_out runs/left-out stream experiment=stream \\
        'task.teacher.source=runs/left-out/multitask-{fold}'

Each fold trains without some regions and a third of the noise stations, and is scored on those, at the
thresholds that its own dev split gave. The test split is not used. A run that has finished is not repeated.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd

from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.splits import stable_fractions
from larzeh.evaluation.noise import ContinuousNoise, confirmed_picks
from larzeh.evaluation.records import PHASES, Labels, pick_records
from larzeh.evaluation.scoring import match, ratios
from larzeh.pickers.registry import load_picker
from larzeh.training.config import compose
from larzeh.training.run import train

DATA = Path(os.environ.get("LARZEH_DATA", "."))
# Collections that share stations or earthquakes are left out together.
FOLDS = {
    1: ["vietnam_north", "vietnam_far", "martinique_pelee", "utah_valais", "utah_milford"],
    2: ["sichuan_axi", "sichuan_vertical", "china_tlpn", "ncedc_phasenet", "ncedc_denoiser_ponly"],
    3: ["murat_toba", "murat_st_helens", "indonesia_seml", "stead_seisdae"],
}


def noise_files(fold, left_out):
    """Files are named NET.STA..., and the sensors of one small array go together."""
    files = sorted((DATA / "noise/train").iterdir())
    sites = [".".join(path.name.split(".")[:2]) for path in files]
    folds = 1 + (len(FOLDS) * stable_fractions([s[:5] if s.startswith("XX.") else s for s in sites])).astype(
        int
    )
    return [path for path, own in zip(files, folds, strict=True) if (own == fold) == left_out]


def left_out_records(fold):
    records = open_dataset(DATA / "corpus", collections=FOLDS[fold])
    return records.select(records.metadata["split"] != "test")


def settings(output, name, fold, overrides):
    noise = output / f"noise-{fold}"
    noise.mkdir(parents=True, exist_ok=True)
    for path in noise_files(fold, left_out=False):
        if not (noise / path.name).exists():
            (noise / path.name).symlink_to(path.resolve())
    own = [f"data.select.exclude_collections=[{','.join(FOLDS[fold])}]", f"data.noise={noise}"]
    given = [each.replace("{fold}", str(fold)) for each in overrides]
    return compose([*given, *own, f"output={output / f'{name}-{fold}'}"])


def counts(model, fold):
    """Hits, picks, labels and error near the label, by collection and phase; false picks; and their hours."""
    picker, records = load_picker(model), left_out_records(fold)
    found, labels = pick_records(picker, records), Labels.of(records)
    each = [match(labels.near(found.picks[p]), labels.time_s[p], labels.is_noise).counts() for p in PHASES]
    noise = ContinuousNoise.read(noise_files(fold, left_out=True))
    table = pd.DataFrame(np.hstack(each)).groupby(records.metadata["collection"].astype(str)).sum()
    return table, len(confirmed_picks(picker, noise.packets)), noise.hours


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("name", help="of this recipe's runs")
    parser.add_argument("overrides", nargs="*", help="those of `larzeh train`; {fold} is the fold's number")
    parser.add_argument("--fold", type=int, action="append", choices=list(FOLDS))
    given, results = parser.parse_args(), []
    for fold in given.fold or FOLDS:
        model = given.output / f"{given.name}-{fold}" / "model.onnx"
        if not model.exists():
            train(settings(given.output, given.name, fold, given.overrides))
        results.append(counts(model, fold))
    tables, false, hours = zip(*results, strict=True)
    table = pd.concat(tables)
    table.loc["all"] = table.sum()
    print("| left out | P labels | P F1 near | S labels | S F1 near |\n|---|---|---|---|---|")
    for collection, row in table.iterrows():
        cells = [f"{each[2]:.0f} | {ratios(each)[2]:.3f}" for each in row.to_numpy().reshape(2, -1)]
        print(f"| {collection} | {' | '.join(cells)} |")
    print(f"{sum(false) / sum(hours):.1f} false picks an hour, in {sum(hours):.1f} hours")


if __name__ == "__main__":
    main()
