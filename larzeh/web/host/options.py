"""What the web process is given when it starts."""

import os
import re
import secrets
import socket
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from larzeh.errors import UsageError
from larzeh.seismology.travel_times import TravelTimes
from larzeh.waveforms.stations import Stations

TOKEN_VARIABLE = "LARZEH_WEB_TOKEN"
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


def new_token() -> str:
    return secrets.token_urlsafe(18)


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, OverflowError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else error
        raise UsageError(
            f"cannot serve on {host} port {port}: {cause}; choose another port or address"
        ) from None
