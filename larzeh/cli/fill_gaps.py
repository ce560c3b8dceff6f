"""`larzeh fill-gaps`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from larzeh.cli._options import FILE, NUMBER, selection_options
from larzeh.errors import UsageError

if TYPE_CHECKING:
    from larzeh.archive.inputs.selection import Selection
    from larzeh.signal.gaps import Method

_IMAGE_SUFFIXES = (".png", ".pdf", ".svg")


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option("--output", "-o", required=True, type=FILE, metavar="FILE", help="The miniSEED file to write.")
@click.option("--plot", type=FILE, metavar="IMAGE", help="Draw the longest fills, as PNG, PDF or SVG.")
@click.option("--max-gap", type=NUMBER, metavar="SECONDS", help="Leave longer gaps open.")
@click.option("--zeros", type=click.IntRange(1), metavar="N", help="Take N or more zeros in a row for a gap.")
@click.option(
    "--method", type=click.Choice(["emd-ssa", "ssa"]), default="emd-ssa", help="SSA alone is quicker."
)
@selection_options
def command(
    inputs: tuple[str, ...],
    selection: Selection,
    output: Path,
    plot: Path | None,
    max_gap: float | None,
    zeros: int | None,
    method: Method,
) -> None:
    """Rebuild the gaps in waveform files.

    Recorded samples stay bit for bit. The filled spans are listed on standard output and in FILE.gaps.csv.
    A gap that is too long is left open, and the exit status is then 1.
    """
    from tqdm import tqdm

    from larzeh.results import has_columns, require_own
    from larzeh.signal.checks import require_range
    from larzeh.signal_commands.channels import read_recordings
    from larzeh.signal_commands.filling import SPAN_COLUMNS, Fill, fill_channel
    from larzeh.tables.writing import write_csv, write_rows
    from larzeh.waveforms.formats.miniseed import write_miniseed

    if max_gap is not None:
        require_range("--max-gap", max_gap, 1e-6, 1e7)
    if plot and (plot.suffix.lower() not in _IMAGE_SUFFIXES or plot.resolve() == output.resolve()):
        raise UsageError(f"{plot}: give the plot a name of its own that ends in {', '.join(_IMAGE_SUFFIXES)}")
    listing = output.with_name(f"{output.name}.gaps.csv")
    recordings = read_recordings(inputs, selection, zeros)
    recordings.protect([output, listing, plot] if plot else [output, listing])
    for path in output, listing:
        require_own(path, "larzeh fill-gaps", lambda _: has_columns(listing, SPAN_COLUMNS))
    made = (
        item
        for stretches in recordings.channels
        for item in fill_channel(stretches, method, max_gap, recordings.report)
    )
    items = list(tqdm(made, total=sum(map(len, recordings.channels)), leave=False, disable=None))
    fills = [item for item in items if isinstance(item, Fill)]
    rows = [fill.row() for fill in fills]
    # The list comes first, so that filled data is never without it.
    write_csv(listing, SPAN_COLUMNS, rows)
    write_miniseed([item for item in items if not isinstance(item, Fill)], output)
    if plot:
        from larzeh.signal_commands.plots import plot_fills

        plot_fills(fills, plot)
    write_rows(sys.stdout, SPAN_COLUMNS, rows)
    if recordings.problems:
        raise click.exceptions.Exit(1)
