from pathlib import Path

import click


@click.command()
@click.argument("source")
@click.option("--output", "-o", required=True, type=click.Path(dir_okay=False, path_type=Path))
@click.option("--quantise/--float", default=True, help="Whether a streaming picker's layers become integers.")
@click.option("--polarity", default="polarity", metavar="CHECKPOINT", help="The network for first motions.")
@click.option("--second-look", metavar="CHECKPOINT", help="A network that judges picks: second-look is ours.")
def command(source: str, output: Path, quantise: bool, polarity: str, second_look: str | None) -> None:
    """Write a model as one self-describing ONNX file.

    SOURCE is a checkpoint, a run's folder, a shipped model's name, or seisbench:CLASS:NAME_OR_PATH.
    """
    from larzeh.training.api import export_model

    click.echo(export_model(source, output, quantise=quantise, polarity=polarity, second_look=second_look))
