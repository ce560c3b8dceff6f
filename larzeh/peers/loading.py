"""SeisBench's weights, named as `seisbench:CLASS:NAME_OR_PATH`."""

import re
from pathlib import Path

import seisbench.models as sbm

from larzeh.errors import UsageError

_WEIGHTS_FILE = re.compile(r"(?P<stem>.+?)(?:\.(?:pt|json)(?:\.v(?P<version>[\w.]+))?)?")
_PICKBLUE_BASES = {"phasenet": sbm.PhaseNet, "eqtransformer": sbm.EQTransformer}


def load_seisbench(name: str) -> tuple[sbm.WaveformModel, str]:
    """The model in evaluation mode, and a short label for it such as PhaseNet:volpick."""
    _, kind, source = [*name.split(":", 2), "", ""][:3]
    classes = {
        key.lower(): value
        for key, value in vars(sbm).items()
        if isinstance(value, type) and issubclass(value, sbm.WaveformModel)
    }
    is_pickblue = kind.lower() == "pickblue"
    if not source or not (is_pickblue or kind.lower() in classes):
        raise UsageError(
            f"{name}: write seisbench:CLASS:NAME_OR_PATH, where CLASS is a SeisBench model such as "
            "PhaseNet, EQTransformer, PickBlue, OBSTransformer or CRED"
        )
    choices = list(_PICKBLUE_BASES.values()) if is_pickblue else [classes[kind.lower()]]
    title = "PickBlue" if is_pickblue else choices[0].__name__
    path = Path(source).expanduser()
    if source != path.name or path.suffix in (".pt", ".json") or _saved(path):
        return _from_path(choices, path).eval(), f"{title}:{_split(path)[0].name}"
    if not is_pickblue:
        return _from_repository(choices[0], source, name).eval(), f"{title}:{source}"
    if source.lower() not in _PICKBLUE_BASES:
        raise UsageError(
            f"{name}: name PickBlue's base, phasenet or eqtransformer, or the path of its weights"
        )
    return _from_repository(_PICKBLUE_BASES[source.lower()], "obs", name).eval(), f"{title}:{source.lower()}"


def _split(path: Path) -> tuple[Path, str | None]:
    """SeisBench names a pair of files by their shared stem and version; users may name either file."""
    parts = _WEIGHTS_FILE.fullmatch(path.name)
    return (path.with_name(parts["stem"]), parts["version"]) if parts else (path, None)


def _saved(path: Path) -> bool:
    stem, version = _split(path)
    ending = f".v{version}" if version else ""
    return all(Path(f"{stem}.{suffix}{ending}").is_file() for suffix in ("json", "pt"))


def _from_path(choices: list[type[sbm.WaveformModel]], path: Path) -> sbm.WaveformModel:
    stem, version = _split(path)
    if not _saved(path):
        raise UsageError(f"{path}: no SeisBench weights there; they are the pair {stem}.json and {stem}.pt")
    for choice in choices:
        try:
            return choice.load(stem, version_str=version, map_location="cpu", weights_only=True)
        except Exception as error:  # JSON, pickle and torch share no narrower base.
            cause = error
    wanted = " or ".join(choice.__name__ for choice in choices)
    raise UsageError(
        f"{path}: damaged, or not weights of {wanted} ({_brief(cause)}); check the class"
    ) from cause


def _from_repository(choice: type[sbm.WaveformModel], weights: str, name: str) -> sbm.WaveformModel:
    try:
        return choice.from_pretrained(weights)
    except Exception as error:  # Network, cache and lookup errors share no narrower base.
        raise UsageError(
            f"{name}: SeisBench could not supply these weights ({_brief(error)}); check the name and the "
            "connection, or give the path of saved weights"
        ) from error


def _brief(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:120]
