from pathlib import Path

import click


@click.command()
@click.argument("source", metavar="DIR|CONFIG|CATALOGUE", type=click.Path(path_type=Path))
@click.option("--output", "-o", required=True, type=click.Path(path_type=Path), metavar="FILE")
def command(source: Path, output: Path) -> None:
    """Copy the catalogue of a results folder or a centre to one file, also while the centre runs."""
    from larzeh.network.catalogue.upkeep import back_up
    from larzeh.service.config import find_catalogue

    catalogue = find_catalogue(source)
    back_up(catalogue, output)
    click.echo(f"Copied {catalogue} to {output}.")
