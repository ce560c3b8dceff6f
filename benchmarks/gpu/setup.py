"""What every part of the GPU checks is given."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Setup:
    device: str
    """`cpu` or `cuda:N`."""
    data: str
    """A data set's folder, or `simulated:COUNT`."""
    toy: bool
    """Do as little as shows that the part runs. Its timings then mean nothing."""
    cores: int
    folder: Path
    """For scratch files. All parts share it."""
    phasenet: str | None = None
    """SeisBench weights to time. Without them an untrained PhaseNet is timed, with no picks to make."""
