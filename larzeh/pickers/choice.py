"""Which picker to run, as a value that can be sent to a worker and stored with the results."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from larzeh.pickers.devices import Device
from larzeh.pickers.protocol import Picker
from larzeh.pickers.registry import DEFAULT_MODEL, file_picker, load_picker, model_names, proper_name
from larzeh.pickers.time_scale import with_time_scale

if TYPE_CHECKING:
    from larzeh.pickers.model_file import ModelFile


@dataclass(frozen=True)
class PickerChoice:
    model: str = DEFAULT_MODEL
    threads: int = 1
    device: str = "cpu"
    parameters: dict[str, Any] = field(default_factory=dict)
    config: Path | None = None
    """The file that these were read from, if any."""

    def load(self) -> Picker:
        return load_picker(self.model, threads=self.threads, device=self.device, parameters=self.parameters)

    def load_served(self, address: str) -> Picker:
        """The same picker, with its network run by the process that is `serving` at this address."""
        from larzeh.pickers.serving import ServedModel

        return self.from_file(ServedModel.open(proper_name(self.model), Device.parse(self.device), address))

    def from_file(self, file: ModelFile) -> Picker:
        return with_time_scale(partial(file_picker, file), self.parameters)

    def sha256(self) -> str | None:
        """The hash of the model file. A classical picker has none."""
        from larzeh.pickers.model_file import model_path

        path = model_path(proper_name(self.model))
        return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None

    def anywhere(self) -> PickerChoice:
        """The same choice for a worker that runs in another folder."""
        path = Path(self.model)
        return (
            replace(self, model=str(path.absolute()))
            if path.is_file() and self.model not in model_names()
            else self
        )
