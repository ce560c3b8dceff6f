"""What other programs and people call the columns of stations, sites, picks and earthquakes."""

from collections.abc import Sequence

# A name after `?` is vague: the first of those is used, and only if no column has a better name.
_NAMES = {
    "network": "net network_code station_network_code",
    "station": "sta stn code station_code ?station_id ?trace_id ?seed_id ?waveform_id ?id ?station_name",
    "location": "loc location_code",
    "channel": "cha chan chn channel_code ?instrument_type",
    "name": "site site_name ?place ?city ?town ?location ?label",
    "latitude": "lat la",
    "longitude": "lon long lng lo",
    "elevation_m": "elevation elev altitude ?alt ?ele ?elv ?el ?height",
    "depth_m": "depth local_depth sensor_depth burial_depth borehole_depth ?dp",
    "depth_km": "depth dep ?dp",
    "gain": "sensitivity scale",
    "unit": "units scale_units input_units gain_unit",
    "start": "start_time start_date",
    "end": "end_time end_date",
    "azimuth": "azi",
    "corner_hz": "natural_frequency natural_frequency_hz",
    "period_s": "natural_period natural_period_s",
    "magnitude_term": "magnitude_correction ml_correction ml_term",
    "time": "?peak_time ?timestamp ?datetime",
    "year": "yr yyyy",
    "month": "mon mo mm",
    "day": "dy dd",
    "day_of_year": "doy jday julday julian_day",
    "hour": "hours hr hh",
    "minute": "minutes min mi mn",
    "second": "seconds sec secs sc ss",
    "millisecond": "milliseconds msec",
    "phase": "phase_hint phase_type isc_phase ?phase_name ?type",
    "reported_phase": "rep_phase",
    "event": "event_id source_id evid ?event_index ?event_idx ?public_id ?id",
    "event_type": "source_type etype ?type",
    "evaluation_status": "?status",
    "mode": "evaluation_mode",
    "author": "?analyst ?reporter",
    "magnitude": "mag preferred_magnitude ?m",
    "probability": "?phase_score ?prob ?peak_value ?score",
    "polarity": "?phase_polarity ?first_motion",
    "uncertainty_s": "uncertainty time_error time_error_s time_uncertainty pick_error ?error_s ?error "
    "?sigma_s ?sigma",
    "weight": "time_weight pick_weight ?wt ?wgt ?wght",
    # GaMMA defines these as peak velocities in m/s. A plain `amplitude` may be anything, and needs a unit.
    "amplitude_m_s": "?phase_amplitude ?phase_amp ?amp",
}
_PARTS = {"minutes": "min minutes", "seconds": "sec seconds", "side": "hem hemisphere dir"}
for _name, _sides in (("latitude", "ns"), ("longitude", "ew")):
    for _part, _words in _PARTS.items():
        _others = [f"{stem}_{word}" for stem in (_name, *_NAMES[_name].split()) for word in _words.split()]
        _NAMES[f"{_name}_{_part}"] = " ".join(_others + [_sides] * (_part == "side"))

PLACE = " ".join(name for name in _NAMES if name.startswith(("latitude", "longitude")))
TIME = "time date year month day day_of_year hour minute second millisecond"


def aliases_of(names: str, subjects: Sequence[str] = ()) -> dict[str, list[str]]:
    """The other names of some columns. A word for what the rows are, as in `event_lat`, may come first."""
    aliases = {}
    for name in names.split():
        others = _NAMES.get(name, "").split()
        # In a table of picks, `event_lat` is the event's, whatever `latitude` is.
        marked = (("?", each[1:]) if each[0] == "?" else ("!", each) for each in (name, *others))
        aliases[name] = others + [f"{mark}{subject}_{each}" for mark, each in marked for subject in subjects]
    return aliases
