from pathlib import Path

import click

from larzeh.cli._options import config_dir_option


@click.command()
@click.argument("overrides", nargs=-1)
@click.option("--multirun", "-m", is_flag=True, help="Train every combination of values such as seed=0,1.")
@config_dir_option
@click.option("--show-config", is_flag=True, help="Print the settings, and train nothing.")
def command(overrides: tuple[str, ...], multirun: bool, config_dir: Path | None, show_config: bool) -> None:
    """Train a model, or resume its run.

    OVERRIDES are Hydra's, such as model=multitask data.source=FOLDER trainer.max_epochs=20. With none, the
    streaming picker trains briefly on simulated records.
    """
    from omegaconf import OmegaConf

    from larzeh.training.config import compose, run_name, sweep

    runs = sweep(overrides) if multirun else [list(overrides)]
    configs = [compose(run, config_dir) for run in runs]
    if show_config:
        click.echo("---\n".join(OmegaConf.to_yaml(config) for config in configs), nl=False)
        return
    from larzeh.training.architecture import result_file
    from larzeh.training.run import train

    for run, config in zip(runs, configs, strict=True):
        if len(runs) > 1 and config.output:
            config.output = str(Path(config.output) / run_name(run, runs))
        click.echo(result_file(train(config)))
