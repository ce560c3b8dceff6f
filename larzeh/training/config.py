"""Training configs, composed by Hydra from the groups in `configs/` and a user's overrides."""

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from larzeh.errors import UsageError

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the configs inside the package, and a clone beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_PATH_OVERRIDE = re.compile(r"(data\.source|data\.noise|output|init)=([^'\"].*)", re.DOTALL)
_ERRORS = (HydraException, OmegaConfBaseException, YAMLError, UnicodeError)


def compose(overrides: Sequence[str] = (), config_dir: str | os.PathLike[str] | None = None) -> DictConfig:
    """`config_dir` holds a user's own groups, such as model/mine.yaml."""
    extra = (
        [] if config_dir is None else [f"hydra.searchpath=[{quoted(f'file://{Path(config_dir).resolve()}')}]"]
    )
    try:
        with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
            return hydra.compose("train", [*map(_with_quoted_path, overrides), *extra])
    except _ERRORS as error:
        raise UsageError(_explained(error)) from error


def sweep(overrides: Sequence[str]) -> list[list[str]]:
    """The overrides of each run of a multirun, such as model=lcnn,lcnn-sa, in Hydra's order."""
    try:
        parsed = OverridesParser.create().parse_overrides([_with_quoted_path(each) for each in overrides])
        choices = [
            [f"{each.get_key_element()}={value}" for value in each.sweep_string_iterator()]
            if each.is_sweep_override()
            else [str(each.input_line)]
            for each in parsed
        ]
    except _ERRORS as error:
        raise UsageError(_explained(error)) from error
    return [list(run) for run in itertools.product(*choices)]


def quoted(text: str) -> str:
    """Text as one value in Hydra's override grammar."""
    escaped = re.sub(r"(\\*)('|\Z)", lambda found: 2 * found[1] + (found[2] and "\\'"), text)
    return f"'{escaped}'"


def _with_quoted_path(override: str) -> str:
    """A path is taken as typed, though the grammar would trip on its brackets, commas or letters."""
    found = _PATH_OVERRIDE.fullmatch(override)
    return f"{found[1]}={quoted(found[2])}" if found and found[2] != "null" else override


def _explained(error: Exception) -> str:
    return str(error).partition("Config search path")[0].strip()


def run_name(run: Sequence[str], runs: Sequence[Sequence[str]]) -> str:
    """A folder's name for one run of a multirun, from the overrides that tell it from the others."""
    own = [override for override in run if not all(override in other for other in runs)]
    return re.sub(r"[^\w.=,+-]", "_", ",".join(own))
