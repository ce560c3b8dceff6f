"""Training configs, composed by Hydra from the groups in `configs/` and a user's overrides."""

import copy
import hashlib
import logging
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from larzeh.errors import InputError, UsageError
from larzeh.tables.text import NOT_UTF8, UNREADABLE, read_text

logger = logging.getLogger(__name__)

Settings = dict[str, Any]

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the configs inside the package, and a clone beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_PATH_OVERRIDE = re.compile(r"(data\.source|data\.noise|output|init)=(?!choice\()([^'\"].*)", re.DOTALL)
_COMMA_OUTSIDE_BRACES = re.compile(r",(?![^{]*\})")
# File systems take 255 bytes.
_LONGEST_NAME = 200
_PACKAGE_LINE = re.compile(r"^\s*#\s*@package\s+(\S+)", re.MULTILINE)
_COMMENT = re.compile(r"(?<!\S)#.*")
_ERRORS = (HydraException, OmegaConfBaseException, YAMLError, UnicodeError)
_LEAST_WHOLE = {
    "seed": 0,
    "checkpoint_steps": 1,
    "data.batch_size": 1,
    "data.steps_per_epoch": 0,
    "data.max_dev_records": 1,
    "data.workers": 0,
    "trainer.max_epochs": 1,
    "trainer.max_steps": -1,
    "finetune.min_steps_per_epoch": 0,
}
_UPPER_LIMITS = {
    "data.memory_gb": math.inf,
    "optimizer.lr": math.inf,
    "optimizer.weight_decay": math.inf,
    "finetune.dev_share": 1,
    "finetune.teacher_events": math.inf,
}

# Lightning's others would cast the weights, and the wavelet front end with them.
_PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
_COMPILE_MODES = ("default", "reduce-overhead", "max-autotune", "max-autotune-no-cudagraphs")
# A config that an earlier run saved lacks these.
_LATER_KEYS = ("compile", "checkpoint_steps", "data.memory_gb")


class TypedConfigs(ConfigSource):
    """A user's config folder, whose files are read however they were saved.

    Hydra's own reader misses a package line after a byte-order mark or a comment, and then files an
    experiment's settings where nothing reads them.
    """

    @staticmethod
    def scheme() -> str:
        return "typed"

    def load_config(self, config_path: str) -> ConfigResult:
        path = self._file(config_path)
        try:
            text = read_text(path)
            if UNREADABLE in _COMMENT.sub("", text):
                raise UsageError(f"{path}: a value {NOT_UTF8}")
            config = OmegaConf.create(text)
        except InputError as error:
            raise UsageError(str(error)) from error
        except (YAMLError, OmegaConfBaseException, AssertionError) as error:
            raise UsageError(f"{path}: not valid YAML settings ({' '.join(str(error).split())})") from error
        stated = _PACKAGE_LINE.search(text)
        usual = "_global_" if config_path.startswith("experiment/") else None
        header = {"package": stated[1] if stated else usual}
        return ConfigResult(self.provider, self.full_path(), config, header)

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        entries = [*Path(self.path, config_path).iterdir()]
        groups = [each.name for each in entries if each.is_dir() and results_filter != ObjectType.CONFIG]
        files = [each.stem for each in entries if each.suffix in (".yaml", ".yml")]
        return sorted({*groups, *(files if results_filter != ObjectType.GROUP else ())})

    def _file(self, config_path: str) -> Path:
        stem = re.sub(r"\.ya?ml$", "", config_path)
        paths = [Path(self.path, stem + suffix) for suffix in (".yaml", ".yml")]
        return next((path for path in paths if path.is_file()), paths[0])


def compose(overrides: Sequence[str] = (), config_dir: str | os.PathLike[str] | None = None) -> DictConfig:
    """Compose the settings of a run.

    Args:
        overrides: Those of `larzeh train`, one in each string.
        config_dir: A folder with your own config groups, such as model/mine.yaml.

    Examples:
        >>> compose(["model=multitask", "trainer.max_epochs=20"]).trainer.max_epochs
        20
    """
    call = Call(overrides, config_dir)
    call.warn_of_unused_launcher()
    if any(not each.startswith("hydra.searchpath") for each in call.config.hydra.overrides.hydra):
        logger.warning("hydra.* settings apply only to `larzeh train`, and have no effect here")
    with open_dict(call.config):
        del call.config["hydra"]
    return call.config


class Call:
    """What a user typed, with the Hydra that obeys it. `config` has Hydra's own section too."""

    def __init__(
        self,
        overrides: Sequence[str],
        config_dir: str | os.PathLike[str] | None = None,
        multirun: bool = False,
    ) -> None:
        if isinstance(overrides, str):
            raise UsageError(f"give the overrides as a list, such as {overrides.split()}")
        version.setbase("1.3")
        Plugins.instance().register(TypedConfigs)
        search_path = create_config_search_path(str(CONFIGS))
        if config_dir is not None:
            own = f"typed://{Path(config_dir).resolve()}"
            search_path.prepend("command-line", own, SearchPathQuery(provider="schema"))
        self._loader = _Loader(search_path)
        self.hydra = Hydra("train", self._loader)
        self.overrides = [_with_quoted_paths(each, multirun) for each in overrides]
        with explaining():
            self.config = self._loader.load_configuration("train", self.overrides, RunMode.MULTIRUN)
            self.is_sweep = multirun or self.config.hydra.mode == RunMode.MULTIRUN
            self.overrides = [_with_quoted_paths(each, self.is_sweep) for each in overrides]
            mode = RunMode.MULTIRUN if self.is_sweep else RunMode.RUN
            self._loader.validate_sweep_overrides_legal(self._loader.parsed(self.overrides), mode, True)
        self.overrides += [f"hydra.mode={mode.name}"]

    def runs(self) -> list[DictConfig]:
        """The settings of each run. Only the basic sweeper knows them all beforehand."""
        hydra: Any = OmegaConf.to_container(self.config.hydra)
        if not self.is_sweep or hydra["runtime"]["choices"]["hydra/sweeper"] != "basic":
            return [self.config]
        given = [f"{key}={value}" for key, value in (hydra["sweeper"]["params"] or {}).items()]
        with explaining():
            parsed = self._loader.parsed([*given, *self.overrides])
            (runs,) = BasicSweeper.split_arguments(parsed, None)
            return [self._loader.load_configuration("train", run, RunMode.RUN) for run in runs]

    def warn_of_unused_launcher(self) -> None:
        choices = self.config.hydra.runtime.choices
        if self.config.hydra.sweeper.get("params") or {
            choices["hydra/launcher"],
            choices["hydra/sweeper"],
        } != {"basic"}:
            logger.warning("launchers and sweepers apply only to `larzeh train --multirun`; this is one run")


class _Loader(ConfigLoaderImpl):
    """Launchers compose each run through this, on whatever machine it runs."""

    def parsed(self, overrides: list[str]) -> list[Override]:
        return OverridesParser.create(self).parse_overrides(overrides)

    def load_configuration(  # type: ignore[override]
        self, config_name: str | None, overrides: list[str], run_mode: RunMode, **_: Any
    ) -> DictConfig:
        """A sweep is composed as its first run, since the default model may lack the keys that it sets."""
        parsed = self.parsed(overrides)
        self.validate_sweep_overrides_legal(parsed, run_mode, True)
        first = [_first_choice(each) for each in parsed if not each.is_interval_sweep()]
        config = super().load_configuration(config_name, [*_implied(first), *first], RunMode.RUN)
        config.hydra.overrides.task = [each.input_line for each in parsed if not each.is_hydra_override()]
        # The start is the shipped model, even when `name=` renames the result.
        if OmegaConf.is_interpolation(config, "init") and config.init == config.get("name"):
            config.init = config.hydra.runtime.choices.model
        return config

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        config = super().load_sweep_config(master_config, sweep_overrides)
        if not OmegaConf.is_interpolation(config.hydra.sweep, "subdir") and not config.hydra.sweep.subdir:
            typed: Any = OmegaConf.to_container(master_config.hydra.overrides.task)
            fixed = {each.get_key_element() for each in self.parsed(typed) if not each.is_sweep_override()}
            swept = ",".join(each for each in sweep_overrides if each.partition("=")[0] not in fixed)
            name = re.sub(r"[^\w.=,+-]", "_", swept.replace("'", ""))
            is_long = len(name.encode()) > _LONGEST_NAME
            config.hydra.sweep.subdir = hashlib.sha256(name.encode()).hexdigest()[:16] if is_long else name
        return config


def _first_choice(override: Override) -> str:
    if override.is_sweep_override():
        return f"{override.get_key_element()}={next(iter(override.sweep_string_iterator()), '')}"
    return str(override.input_line)


def _implied(overrides: Sequence[str]) -> list[str]:
    """`init=` alone brings the recipe for fine-tuning, and the settings of the model that it names."""
    given = {key.lstrip("+"): value for key, _, value in (each.partition("=") for each in overrides)}
    init = given.get("init", "null").strip("'\"")
    if init == "null":
        return []
    model = init.split(":")[1].lower() if init.startswith("seisbench:") else init
    is_group = model in (path.stem for path in (CONFIGS / "model").glob("*.yaml"))
    recipe = given.get("experiment", "finetune")
    implied = {"experiment": recipe} | ({"model": model} if is_group and recipe == "finetune" else {})
    return [f"{key}={value}" for key, value in implied.items() if key not in given]


@cache
def _defaults() -> Any:
    return OmegaConf.load(CONFIGS / "train.yaml")


def plain_settings(config: DictConfig) -> Settings:
    """A config as plain, checked values."""
    config = copy.deepcopy(config)
    for key in (key for key in _LATER_KEYS if OmegaConf.select(config, key) is None):
        OmegaConf.update(config, key, OmegaConf.select(_defaults(), key), force_add=True)
    try:
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise UsageError(str(error).splitlines()[0]) from error
    _check_keys(settings, str(OmegaConf.to_container(config)))
    for key, least in _LEAST_WHOLE.items():
        value = OmegaConf.select(config, key)
        if not _is_off(settings, key) and not (isinstance(value, int) and least <= value < 2**32):
            raise UsageError(f"{key} must be a whole number, {least} or more, not {value!r}")
    for key, limit in _UPPER_LIMITS.items():
        value = OmegaConf.select(config, key)
        if not _is_off(settings, key) and not (isinstance(value, int | float) and 0 <= value < limit):
            below = f" and below {limit}" if limit < math.inf else ""
            raise UsageError(f"{key} must be a number, 0 or more{below}, not {value!r}")
    if settings["trainer"]["max_steps"] == 0:
        raise UsageError("trainer.max_steps must be 1 or more, or -1 for no limit")
    if settings["keep"] not in ("best", "last"):
        raise UsageError(f"keep must be best or last, not {settings['keep']!r}")
    if settings["compile"] not in (False, True, *_COMPILE_MODES):
        modes = ", ".join(_COMPILE_MODES)
        raise UsageError(f"compile must be true, false or a mode ({modes}), not {settings['compile']!r}")
    precision = str(settings["trainer"].get("precision") or 32)
    if precision not in (*_PRECISIONS, *(each.partition("-")[0] for each in _PRECISIONS)):
        raise UsageError(
            f"trainer.precision={precision} is not supported, since the wavelet front end needs float32; "
            f"choose {', '.join(_PRECISIONS)}"
        )
    return settings


def _is_off(settings: Settings, key: str) -> bool:
    if key == "data.workers":
        return settings["data"]["workers"] is None
    if key == "optimizer.weight_decay" and "_target_" in settings["optimizer"]:
        return settings["optimizer"].get("weight_decay") is None
    return key.startswith("finetune.") and settings["finetune"] is None


def _check_keys(settings: Settings, unresolved: str) -> None:
    """Hydra refuses a misspelt override, but takes any key from a file."""
    known: Any = OmegaConf.to_container(_defaults())
    known |= dict.fromkeys(("name", "model", "task")) | {"data": known["data"] | {"source": None}}
    # These sections hold the arguments of a class, which checks them.
    known["trainer"] = None
    if "_target_" in (settings.get("optimizer") or ()):
        known["optimizer"] = None

    def check(given: Settings, expected: Settings, prefix: str) -> None:
        for key, value in given.items():
            if key not in expected and f"${{{prefix}{key}" not in unresolved:
                remedy = "loggers and callbacks go under trainer" if key in ("callbacks", "logger") else ""
                raise UsageError(f"{prefix}{key}: no such setting; {remedy or '--show-config lists them'}")
            if isinstance(expected.get(key), dict) and not (key == "finetune" and value is None):
                if not isinstance(value, dict):
                    raise UsageError(f"{prefix}{key} must be a section of settings, not {value!r}")
                check(value, expected[key], f"{prefix}{key}.")

    check(settings, known, "")


def quoted(text: str) -> str:
    """Text as one value in Hydra's override grammar."""
    escaped = re.sub(r"(\\*)('|\Z)", lambda found: 2 * found[1] + (found[2] and "\\'"), text)
    return f"'{escaped}'"


def literal(path: str | Path) -> str:
    """A path as a config's value, in which nothing is interpolated."""
    return str(path).replace("${", r"\${")


def _with_quoted_paths(override: str, is_sweep: bool) -> str:
    """A path is taken as typed, though the grammar would trip on its brackets or letters.

    In a sweep, commas part the inputs, unless the whole is the name of one.
    """
    found = _PATH_OVERRIDE.fullmatch(override)
    if not found:
        return override
    key, typed = found.groups()
    is_several = is_sweep and key != "output" and not os.path.lexists(typed)
    paths = _COMMA_OUTSIDE_BRACES.split(typed) if is_several else [typed]
    return f"{key}={','.join(path if path == 'null' else quoted(path) for path in paths)}"


@contextmanager
def explaining() -> Iterator[None]:
    """Turns Hydra's errors into a wrong call."""
    try:
        yield
    except _ERRORS as error:
        message = str(error) or str(error.__cause__)
        raise UsageError(message.partition("Config search path")[0].strip()) from error
