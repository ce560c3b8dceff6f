"""The associator's settings, which the `association` key of a centre's config changes.

Odds are natural logarithms: 3 means that one explanation is 20 times as likely as the other.
"""

from dataclasses import dataclass

MIN_P_STATIONS = 3
SPAN_S = 240.0
"""No pick of an earthquake comes longer than this after its origin."""
SAME_WAVE_S = 1.0
"""Two sensors of a station pick one wave within this time."""
CLEAR_SNR = 3.0


@dataclass(frozen=True)
class Thresholds:
    p_error_s: float = 0.15
    s_error_s: float = 0.35
    """The least error of a pick. A picker may state a larger one."""
    p_model_error: float = 0.03
    s_model_error: float = 0.04
    """The velocity model's error, as a share of the time that the wave takes to cross the network."""
    false_picks_per_hour: float = 10.0
    """At any station, beside those that it has lately made."""
    detection: float = 0.9
    """The share of healthy stations that pick a clear P."""
    event_odds: float = 17.0
    """Against an earthquake in any one second and square kilometre: about ten a day under a network."""
    aftershock_odds: float = 10.0
    """The most that a recent earthquake takes off `event_odds` around it."""
    distant_odds: float = 0.0
    """For picks that line up being a distant earthquake's, before their times and sizes are seen."""
    declare_odds: float = 6.0
    withdraw_odds: float = 2.0
    """An event is declared once it is so much likelier than stray picks, and withdrawn once so much less."""
    withdraw_after_s: float = 3.0
    clock_offset_s: float = 1.2
    magnitude_offset: float = 1.2
    """A station that is this far off in three earthquakes running is left out until it agrees again."""
