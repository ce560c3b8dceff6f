"""Pickers by name or by file."""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from larzeh.errors import UsageError
from larzeh.pickers.devices import Device, checked_threads
from larzeh.pickers.protocol import Picker
from larzeh.pickers.time_scale import with_time_scale
from larzeh.plugins import find_plugin, plugin_names

if TYPE_CHECKING:
    from larzeh.pickers.model_file import ModelFile, ModelSpec

DEFAULT_MODEL = "stream"
ENTRY_POINT_GROUP = "larzeh.pickers"

# Each is called with the user's parameters as keywords, and returns a Picker.
_CLASSICAL = {
    "stalta": "larzeh.pickers.classical.sta_lta:stalta",
    "ar": "larzeh.pickers.classical.ar_aic:ar",
    "filterpicker": "larzeh.pickers.classical.filter_picker:filterpicker",
    "filterpicker-noisy": "larzeh.pickers.classical.filter_picker:filterpicker_noisy",
    "wavelet-ar": "larzeh.pickers.classical.wavelet_envelope:wavelet_ar",
    "stransform": "larzeh.pickers.classical.s_transform:stransform",
}


def load_picker(
    model: str | Path = DEFAULT_MODEL,
    *,
    threads: int = 1,
    device: str = "cpu",
    parameters: Mapping[str, Any] | None = None,
) -> Picker:
    """Make a new picker.

    Args:
        model: A name, a model file or `seisbench:CLASS:NAME_OR_PATH`.
        threads: How many cores the network may use.
        device: `cpu`, `cuda` or `cuda:N`.
        parameters: A classical picker's settings, or a network's `p_threshold`, `s_threshold` and
            `second_look`, and for any picker `time_scale`. Values may be text, as on a command line.

    Examples:
        >>> load_picker("stream", parameters={"p_threshold": 0.5}).rate_hz
        100.0
    """
    return with_time_scale(partial(_named, proper_name(str(model)), threads, device), parameters or {})


def _named(name: str, threads: int, device: str, parameters: dict[str, Any]) -> Picker:
    if name.startswith("seisbench:"):
        return _from_peer(name, threads, Device.parse(device), parameters)
    factory = find_plugin(ENTRY_POINT_GROUP, name, _CLASSICAL)
    if factory is not None:
        if Device.parse(device).is_gpu:
            raise UsageError(f"{name} runs only on the CPU; leave out the device")
        return factory(**parameters)
    return _from_file(name, threads, device, parameters)


def proper_name(model: str) -> str:
    """A picker's name in any letter case as it is spelled here. Anything else is left as it is."""
    if model.islower():
        return model
    names = model_names()
    return (
        model.lower()
        if model.lower() in names and model not in names and not Path(model).is_file()
        else model
    )


def model_names() -> list[str]:
    from larzeh.pickers.model_file import shipped_models

    return shipped_models() + plugin_names(ENTRY_POINT_GROUP, _CLASSICAL)


def _from_file(name: str, threads: int, device: str, parameters: dict[str, Any]) -> Picker:
    from larzeh.pickers.model_file import model_path, open_model

    if not model_path(name).exists():
        raise UsageError(f"{name}: no such model or file; the names are {', '.join(model_names())}")
    return file_picker(open_model(name, threads, device), parameters, name)


def file_picker(file: ModelFile, parameters: Mapping[str, Any], name: str = "") -> Picker:
    from larzeh.pickers.streaming import StreamPicker
    from larzeh.pickers.windowed import from_model

    _check_is_picker(name or str(file.path), file.spec)
    thresholds = dict(parameters)
    looks_again = _is_on(thresholds.pop("second_look", True), file.spec.name)
    picker: Any = (
        StreamPicker(file, thresholds) if file.spec.kind == "stream" else from_model(file, thresholds)
    )
    # A Pipeline finds it there.
    picker.second_look = file.second_look if looks_again else None
    return picker


def _is_on(second_look: Any, model: str) -> bool:
    if isinstance(second_look, bool):
        return second_look
    from larzeh.tables.schema import parse_options

    return parse_options({"second_look": bool}, {"second_look": second_look}, model)["second_look"]


def _from_peer(name: str, threads: int, device: Device, parameters: dict[str, Any]) -> Picker:
    from larzeh.pickers.windowed import WindowedPicker

    # Found by name, because peers need torch and a station must not import it.
    spec, network = pkgutil.resolve_name("larzeh.peers.picker:open_peer")(
        name, checked_threads(threads), device
    )
    _check_is_picker(name, spec)
    return WindowedPicker(spec, network, parameters, device=device)


def _check_is_picker(name: str, spec: ModelSpec) -> None:
    if spec.kind == "detector":
        raise UsageError(f"{name} detects earthquakes but picks no phases; use it with `larzeh detect`")
    if spec.kind == "polarity":
        raise UsageError(f"{name} tells first motions but picks no phases; export a picker with --polarity")
    if spec.kind == "second_look":
        raise UsageError(f"{name} judges picks but makes none; export a picker with --second-look")
