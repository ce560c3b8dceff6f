"""The associator's tuned numbers. The `association` key of a centre's settings changes them.

Odds are natural logarithms: 3 means that one explanation is 20 times as likely as the other.
"""

from dataclasses import dataclass

from larzeh.seismology.wave_trains import CRUSTAL_P_KM_S, CRUSTAL_S_KM_S

MIN_P_STATIONS = 3
SPAN_S = 240.0
"""No pick of an earthquake comes longer than this after its origin."""


@dataclass(frozen=True)
class Thresholds:
    # How well a pick fits an origin.
    p_error_s: float = 0.15
    s_error_s: float = 0.35
    p_model_error: float = 0.03
    """The velocity model's error, as a share of the time since the first pick."""
    s_model_error: float = 0.04
    model_error_span_s: float = 60.0
    """The model's error levels off over this time, since far waves all travel in the mantle."""
    background_rate_hz: float = 0.01
    """A pick joins an origin if it is likelier there than among stray picks at this rate."""
    wrong_phase_odds: float = 2.0
    """Against the picker having called a P an S, or the reverse."""
    same_wave_s: float = 1.0
    """Two sensors of a station pick one wave within this time."""
    sharp_rise_s: float = 0.3
    """A P that takes longer to rise may be a small shock just before the large one, and so be early."""
    max_rise_error_s: float = 2.0
    long_rupture_magnitude: float = 6.0
    s_error_s_per_magnitude: float = 1.5
    """Above that magnitude, the S that is picked comes from where the rupture was strongest."""

    # Signal to noise ratios, of amplitudes.
    weak_snr: float = 1.5
    clear_snr: float = 3.0
    strong_snr: float = 10.0
    new_source_snr: float = 12.0
    """A pick this far above what came before is no later phase of it."""
    towering_s_snr: float = 100.0
    """Unless it comes just when the S is due, and is under this."""
    felt_m_s2: float = 0.01
    """No wave from beyond 20 degrees, and little but an earthquake, shakes several stations this hard."""

    # A pick's size against what an earthquake would make there, in units of magnitude.
    p_excess: float = 1.1
    s_excess: float = 1.9
    settled_s: float = 10.0
    settled_magnitude: float = 5.0
    """Only an earthquake this old and this small is sure not to have grown."""

    # Where to look for an event's picks.
    neighbours: int = 24
    reach_per_station: int = 3
    """An event looks at this many more stations for each that has its P. Further off, a fit is chance."""
    p_picks_per_station: int = 3
    s_picks_per_station: int = 2
    slowest_p_km_s: float = 4.5
    longest_s_delay_s: float = 60.0
    search_margin_s: float = 15.0
    loose_fit_odds: float = 2.5
    """A pick that fits its event no better than this may help to start another."""
    young_stations: int = 8
    """Up to this many, an event may have been led astray by one false pick."""
    rough_radius_km: float = 20.0
    """Past this uncertainty, any pick after a P may be its S."""
    widening_km: float = 8.0
    """An event tries picks at one more tolerance for each of these in its uncertainty."""
    widening_picks: float = 8.0
    """It also tries them at this many more tolerances, divided by its number of picks."""
    max_widening: float = 8.0
    move_odds: float = 2.0
    """What an event must gain to jump to another origin, and may lose when the locator moves it."""

    # What the locator is given.
    max_readings: int = 40
    max_silences: int = 16
    max_amplitudes: int = 8
    swarm_magnitude: float = 3.5
    swarm_s: float = 600.0
    """For this long after an earthquake of that magnitude, the next is expected near it."""
    quiet_before_s: float = 10.0
    """A station is silent only if it had no pick for this long before the event's first."""
    whole_window_s: float = 4.0
    amplitude_growth: float = 0.5
    """A P wave's peak grows as the length of its window to this power."""
    amplitude_error: float = 0.3
    """The scatter of log10 peak acceleration between stations."""

    # An event against chance.
    doubtful_weight: float = 0.5
    """What an S, a weak P or shaking with no pick counts for in `min_stations`, against 1 for a clear P."""
    doubtful_odds: float = 2.0
    """A P that adds less than this is doubtful too."""
    dwarfed_log10: float = 1.5
    """So is one whose amplitude is this far under what the other stations' would make it."""
    scattered_within_s: float = 1.0
    """So is a strong one that after this long might still be an instrument's signal."""
    event_odds: float = 17.0
    """Against an earthquake at any one place and time: about one a day, among a hundred places."""
    aftershock_odds: float = 4.0
    aftershock_km: float = 30.0
    max_pick_odds: float = 7.0
    """The most that one pick can add, since faults at different stations are not quite independent."""
    false_picks_per_hour: float = 10.0
    """At any station, beside those that it has lately made."""
    false_pick_memory_s: float = 300.0
    coda_rate_hz: float = 0.05
    """The rate of weak picks in another earthquake's coda."""
    coda_s_at_magnitude_5: float = 35.0
    rupture_s_at_magnitude_5: float = 1.5
    """Both grow tenfold for two magnitudes."""
    overlap_s: float = 1.0
    overlap_share: float = 0.1
    """A pick may be another event's wave within `overlap_s` and this share of that wave's travel time."""
    crustal_p_km_s: float = CRUSTAL_P_KM_S
    crustal_s_km_s: float = CRUSTAL_S_KM_S
    """Far off, the strongest waves are these slow ones, and not the first."""
    picks_per_miss: float = 4.0
    """Before any are counted, this many stations are expected to pick a clear P for each that misses it."""
    coda_detection: float = 0.5
    """The share of clear P waves that are still picked in a coda."""
    judged_stations: int = 40

    # An event against its rivals.
    local_hz: float = 5.8
    """The mean frequency of an M5's P wave at the source."""
    local_hz_decay_km: float = 750.0
    local_hz_decay_magnitudes: float = 9.0
    """It falls by a factor of e over that distance, or that many magnitudes."""
    frequency_error: float = 0.35
    """The scatter of its natural logarithm."""
    teleseism_hz: float = 1.1
    teleseism_s_km: float = 0.09
    teleseism_odds: float = 0.5
    """Each rival's odds are those against it before any data."""
    regional_hz: float = 1.4
    regional_s_km: float = 0.13
    regional_odds: float = 3.0
    """For an earthquake beyond the locator's reach but within 20 degrees."""
    plane_error_s: float = 0.2
    plane_error_s_km: float = 0.002
    """A plane wave's error grows by this with the width of the network."""
    glitch_error_s: float = 0.1
    lasting_glitch_error_s: float = 0.04
    lasting_s: float = 0.8
    """A source deep under a small network reaches its stations almost together, but goes on shaking them."""
    glitch_odds: float = 1.0
    instrument_odds: float = 10.0
    instrument_spread_s: float = 4.0
    """Faults that have one cause start within about this time of each other."""
    s_growth: float = 1.2
    s_wait_s: float = 5.0
    missing_s_odds: float = 1.5
    """For each station with no S pick, whose horizontals did not grow by `s_growth` within `s_wait_s`."""
    max_feature_odds: float = 9.0
    """The most that frequency, or strength, can count for."""
    max_decay_odds: float = 4.0
    """The most that the fall of amplitude with distance can count for."""

    # Following an event.
    withdraw_odds: float = 4.0
    """An event is declared at even odds, and withdrawn only when they are this much against it."""
    withdraw_after_s: float = 3.0
    later_rival_picks: float = 2.0
    """An event that began later can explain this one away only with this many times its picks."""
    grace_s: float = 15.0
    """An event that loses a provisional pick has this long to find another."""
    watch_s: float = 90.0
    mature_picks: int = 24
    """With more, an event takes new picks at once but is revised at the intervals below."""
    early_revision_s: float = 0.5
    late_revision_s: float = 2.0
    revision_share: float = 0.15
    """A small event rests for at least this share of its age."""
    measured_revision_s: float = 0.2
    """The least time between revisions that only new amplitudes call for."""
    backlog_step_s: float = 1.0
    """Picks that come together are associated in steps of this much data time, as they would be live."""

    # Stations whose residuals are always off.
    residual_events: int = 3
    residual_stations: int = 6
    """Only an event with this many P picks can judge its stations."""
    clock_offset_s: float = 1.2
    magnitude_offset: float = 1.2
