"""The `larzeh` command. Each public module here is one subcommand, and names it `command`."""

import atexit
import gc
import importlib
import logging
import pkgutil
import sys
from collections.abc import Sequence
from typing import Any

import click

from larzeh import __version__
from larzeh.errors import LarzehError, UsageError

_EXTRAS = {
    "train": "torch pytorch_lightning hydra omegaconf h5py seisbench onnx jinja2 tensorboard",
    "network": "nats seedlink_client fastapi starlette uvicorn prometheus_client apprise cryptography",
    "cluster": "dask distributed",
    "parquet": "pyarrow",
}


def _failure(message: str, status: int) -> click.ClickException:
    failure = click.ClickException(message)
    failure.exit_code = status  # type: ignore[misc]
    return failure


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        modules = (module.name for module in pkgutil.iter_modules(__path__))
        return sorted(name.replace("_", "-") for name in modules if not name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return importlib.import_module(f"{__name__}.{cmd_name.replace('-', '_')}").command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except LarzehError as error:
            raise _failure(str(error), 2 if isinstance(error, UsageError) else 1) from error
        except ModuleNotFoundError as error:
            missing = (error.name or "").partition(".")[0]
            for extra, modules in _EXTRAS.items():
                if missing in modules.split():
                    remedy = f'in a clone of Larzeh, run: pip install ".[{extra}]"'
                    raise _failure(f"this needs {missing}, from larzeh[{extra}]; {remedy}", 2) from error
            raise
        except BrokenPipeError:
            raise
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise _failure(f"{where}{error.strerror or error}", 1) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="larzeh")
def cli() -> None:
    """Pick earthquakes, train pickers and run an early-warning network."""


def main(arguments: Sequence[str] | None = None) -> None:
    # Searching the libraries' objects for garbage, as they load and at the end, takes a fifth of a start.
    gc.set_threshold(10_000, 10, 1)
    atexit.register(gc.freeze)
    logging.basicConfig(stream=sys.stderr, level=logging.WARNING, format="%(message)s")
    cli(arguments, prog_name="larzeh")
