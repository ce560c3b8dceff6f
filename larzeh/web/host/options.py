"""What the web process is told when it starts."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from larzeh.errors import UsageError
from larzeh.seismology.travel_times import TravelTimes
from larzeh.waveforms.stations import Stations

MIN_TOKEN_LENGTH = 12


@dataclass(frozen=True)
class Options:
    catalogue: Path
    travel: TravelTimes
    host: str
    token: str = field(repr=False)
    tiles: str | None = None
    stations: Stations = field(default_factory=lambda: Stations(()), repr=False)
    """They give traces their units, and an earthquake's page its measured shaking."""

    def __post_init__(self) -> None:
        if not re.fullmatch(rf"[!-~]{{{MIN_TOKEN_LENGTH},}}", self.token):
            raise UsageError(
                f"the operator token needs at least {MIN_TOKEN_LENGTH} ASCII characters and no spaces"
            )
        if self.tiles and not re.fullmatch(r"https?://[\w.:-]+/\S*\{z\}\S*", self.tiles, re.ASCII):
            raise UsageError(
                f"tiles: {self.tiles!r} is not a tile address; write it as https://HOST/{{z}}/{{x}}/{{y}}.png"
            )

    @property
    def tile_origin(self) -> str:
        parts = urlsplit(self.tiles or "")
        return f"{parts.scheme}://{parts.netloc}" if self.tiles else ""
