"""`larzeh train` under Hydra: one run, or a sweep by any launcher and sweeper."""

import hashlib
import logging
import uuid
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.utils import to_absolute_path
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.utilities import rank_zero_only

from larzeh.errors import InputError, LarzehError, UsageError
from larzeh.evaluation.material import sample
from larzeh.export.checkpoint import load_checkpoint
from larzeh.results import ResultsFolder
from larzeh.training.architecture import checked_spec, first_line, result_file
from larzeh.training.config import Call, explaining, literal, plain_settings, quoted
from larzeh.training.crossvalidation.scores import held_out_scores
from larzeh.training.folder import read_record, write_record
from larzeh.training.run import open_data, train, training_splits
from larzeh.training.sweep_report import FILES, write_report

logger = logging.getLogger(__name__)

_RECORD = "sweep-run.json"


def run_once(call: Call) -> Path:
    """Train, and return the model file."""
    call.warn_of_unused_launcher()
    with explaining():
        return call.hydra.run("train", _single_job, call.overrides).return_value


def _single_job(config: DictConfig) -> Path:
    hydra = HydraConfig.get()
    if not config.output and hydra.run.dir != ".":
        config.output = literal(hydra.runtime.output_dir)
    file = result_file(train(config))
    return file.absolute() if hydra.job.chdir else file


def run_sweep(call: Call) -> tuple[list[Path], int]:
    """Train every run and write their report. Return the model files, and how many runs failed."""
    with explaining():
        own_folder, output = call.config.hydra.sweep.dir, _shared_output(call.config)
        name = hashlib.sha256(str(call.config.hydra.overrides.task).encode()).hexdigest()[:8]
        folder = Path(own_folder or output or f"runs/sweep-{name}").expanduser()
        reports = ResultsFolder(folder, "larzeh train --multirun", FILES, lambda _: False)
        # Not every sweeper hands back its results, so each run leaves a record that bears this mark.
        mark = uuid.uuid4().hex
        placed = [*call.overrides, f"hydra.sweep.dir={quoted(literal(folder))}"]
        call.hydra.multirun("train", partial(_sweep_job, mark, bool(own_folder)), placed)
    records = filter(None, map(read_record, folder.rglob(_RECORD)))
    runs = sorted((run for run in records if run["sweep"] == mark), key=lambda run: run["number"])
    failed = [run for run in runs if "error" in run]
    if runs and failed == runs:
        raise (UsageError if runs[0]["is_wrong_call"] else InputError)(runs[0]["error"])
    if runs:
        with reports.writing() as scratch:
            logger.warning("%s\nThe table and the figure are in %s", write_report(runs, scratch), folder)
    return [result_file(Path(run["folder"])) for run in runs if "folder" in run], len(failed)


def _shared_output(config: DictConfig) -> str | None:
    """`output`, unless it is made of Hydra's own values and so names one run's folder."""
    typed: Any = OmegaConf.to_container(config)
    return None if "${hydra:" in str(typed["output"]) else config.output and str(config.output)


def _sweep_job(mark: str, is_placed: bool, config: DictConfig) -> float:
    """Train and score one run. Sweepers minimise what it returns, 1 less the F1 on dev."""
    hydra = HydraConfig.get()
    overrides: Any = OmegaConf.to_container(hydra.overrides.task)
    record: dict[str, Any] = {"sweep": mark, "number": hydra.job.num, "overrides": overrides}
    if output := _shared_output(config):
        config.output = literal(Path(to_absolute_path(str(Path(output).expanduser())), hydra.sweep.subdir))
    elif is_placed and not config.output:
        config.output = literal(hydra.runtime.output_dir)
    try:
        record |= _trained_and_scored(config)
    except Exception as error:  # One run's fault, whatever it is, must not end the others.
        record |= {"error": first_line(error), "is_wrong_call": isinstance(error, UsageError)}
        is_explained = isinstance(error, LarzehError)
        logger.error("run %s failed: %s", hydra.sweep.subdir, error, exc_info=not is_explained)
    if rank_zero_only.rank == 0:  # type: ignore[attr-defined]
        write_record(Path(hydra.runtime.output_dir, _RECORD), record)
    return 1 - max(0.0, record.get("dev", {}).get("f1", 0.0))


def _trained_and_scored(config: DictConfig) -> dict[str, Any]:
    settings = plain_settings(config)
    dataset, data = training_splits(open_data(config), settings), settings["data"]
    folder = train(config, dataset)
    dev, test = (sample(dataset.split(split), data["max_dev_records"]) for split in ("dev", "test"))
    model, description = load_checkpoint(folder)
    has_scores = len(test) and checked_spec(model, description).kind in ("stream", "window", "detector")
    return {
        "test": held_out_scores(folder, test, data["workers"], dev) if has_scores else {},
        "test_records": len(test),
        "dev": description.dev_metrics,
        "folder": str(folder.absolute()),
    }
