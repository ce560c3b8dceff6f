from pathlib import Path

import click

from larzeh.errors import UsageError


@click.command()
@click.argument("source")
@click.option("--output", "-o", required=True, type=click.Path(dir_okay=False, path_type=Path))
def command(source: str, output: Path) -> None:
    """Write a model as one self-describing ONNX file.

    SOURCE is a checkpoint, a run's folder, a shipped model's name, or seisbench:CLASS:NAME_OR_PATH.
    """
    if source.startswith("seisbench:"):
        from larzeh.export.seisbench import export_seisbench

        export_seisbench(source, output)
    else:
        from larzeh.export.checkpoint import checkpoint_path, export_checkpoint

        if output.resolve() == checkpoint_path(source).resolve():
            raise UsageError(f"{output}: that is the checkpoint itself; give another name, ending in .onnx")
        export_checkpoint(source, output)
    click.echo(output)
