from pathlib import Path
from typing import Any

import click

from larzeh.cli._options import config_dir_option
from larzeh.errors import InputError


@click.command()
@click.argument("overrides", nargs=-1)
@click.option("--multirun", "-m", is_flag=True, help="Sweep values such as seed=0,1, and report the runs.")
@config_dir_option
@click.option("--show-config", is_flag=True, help="Print the settings, and train nothing.")
def command(overrides: tuple[str, ...], multirun: bool, config_dir: Path | None, show_config: bool) -> None:
    """Train a model, or resume its run.

    OVERRIDES are Hydra's, such as model=multitask data.source=FOLDER trainer.max_epochs=20. With none, the
    streaming picker trains briefly on simulated records.
    """
    from larzeh.training.config import Call

    call = Call(overrides, config_dir, multirun)
    if show_config:
        click.echo("---\n".join(map(_shown, call.runs())), nl=False)
        return
    from larzeh.training.launching import run_once, run_sweep

    files, failures = run_sweep(call) if call.is_sweep else ([run_once(call)], 0)
    click.echo("".join(f"{file}\n" for file in files), nl=False)
    if failures:
        raise InputError(f"{failures} of the sweep's runs failed; sweep.csv gives the causes")


def _shown(config: Any) -> str:
    """A run's settings, with Hydra's own only if the user has set some."""
    from omegaconf import OmegaConf

    settings: Any = OmegaConf.to_container(config)
    hydra = settings.pop("hydra")
    if any(not each.startswith("hydra.mode=") for each in hydra["overrides"]["hydra"]):
        settings["hydra"] = {key: hydra[key] for key in hydra if key not in ("help", "hydra_help", "runtime")}
    return OmegaConf.to_yaml(settings)
