"""Every tuned number of the batch associator. Evidence is in nats, the natural logarithm of odds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchThresholds:
    min_score: float = 4.0
    """The least log odds of an earthquake against a chance group of picks."""
    min_stations: int = 3
    min_picks: int = 5
    """One more than the unknowns of a hypocentre."""
    max_distance_km: float | None = None
    """How far from the stations an earthquake is kept. By default the network's width, 50 to 500 km."""
    max_depth_km: float = 700.0

    # How wrong predicted times may be: small-scale structure adds up like a random walk, and speeds are off.
    scatter_s_per_root_s: float = 0.08
    speed_error: float = 0.025
    pick_error_s: tuple[float, float] = (0.06, 0.10)
    """For P and S picks that state no uncertainty."""
    crust_error: float = 0.075
    """How far the crust's speeds may be off as a whole. The rest of a `Slowing` may be off in proportion."""

    # The first search, on a grid whose spacing is a share of the distance to the fourth station.
    grid_spacing: float = 0.3
    grid_stations: int = 10
    """The stations nearest to a node, whose picks count there."""
    anchor_stations: int = 4
    """An earthquake is sought from the picks at its nearest few stations."""
    anchor_probability: float = 0.25
    """Weaker picks may join an earthquake, but start no search."""
    min_grid_score: float = 4.0

    # The score of a located candidate.
    fit_stations: int = 24
    event_rate_per_s: float = 1e-4
    """Earthquakes expected in a cube as wide as the distance to the fourth station."""
    cluster_odds: float = 100.0
    """How much likelier an earthquake is among those of the first pass."""
    second_phase_odds: float = 8.0
    """The most that a station's second phase adds, since other earthquakes also leave P and S in pairs."""
    coda_picks: float = 0.2
    """Further picks that an earthquake is expected to cause around each of its arrivals."""
    background_windows_s: tuple[float, float] = (20.0, 150.0)
    """The rate of unassociated picks is the higher of those within these times either side of a pick."""
    activity_power: float = 1.0
    falloff: float = 2.0
    max_rounds: int = 8
    plane_wave_km_s: float = 8.5
    """A plane wave that crosses the network faster than Pn comes from below, from far away."""
