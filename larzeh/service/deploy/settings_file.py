"""A settings file as part of a deployment. Each centre's folder gets a copy of the files that it names."""

import logging
from pathlib import Path
from typing import Any

from larzeh.errors import UsageError
from larzeh.network.settings import Settings
from larzeh.tables.config import read_config
from larzeh.tables.schema import plain_keys

log = logging.getLogger(__name__)

_ALERT_LOG = {"type": "jsonl", "path": "state/alerts.jsonl"}


class SettingsFile:
    def __init__(self, path: Path | None, drill: bool) -> None:
        values = read_config(path) if path else {}
        checked = Settings.from_mapping(values, path)
        if checked.exercise and not drill:
            raise UsageError(f"{path}: exercise is true; add --drill, or take it out for a real network")
        values = {key: value for key, value in plain_keys(values).items() if value is not None}
        if "name" in values:
            log.warning("%s: name is left out, as each centre has its own; CAP's is set by sender", path)
        self._folder = path.parent if path else Path()
        self.onsite_cm = checked.onsite_cm
        self.files: dict[str, bytes] = {}
        """The content of each file that the settings name, by its name in a centre's folder."""
        self.warning = {key: values[key] for key in values if key not in ("name", "exercise", "onsite_cm")}
        """What goes under `warning` in a centre's config."""
        for key in ("sites", "velocity_model"):
            self._carry(self.warning, key, key)
        receivers = [plain_keys(entry) for entry in self.warning.get("receivers", [])]
        for number, entry in enumerate(receivers, 1):
            for key in ("url_file", "secret_file"):
                self._carry(entry, key, f"receiver-{number}-{key.removesuffix('_file')}")
        has_log = any(entry.get("path") == _ALERT_LOG["path"] for entry in receivers)
        self.warning["receivers"] = receivers if has_log else [*receivers, dict(_ALERT_LOG)]

    def _carry(self, values: dict[str, Any], key: str, stem: str) -> None:
        if isinstance(values.get(key), str):
            source = self._folder / Path(values[key]).expanduser()
            values[key] = name = stem + "".join(source.suffixes[-2:]).lower()
            self.files[name] = source.read_bytes()
