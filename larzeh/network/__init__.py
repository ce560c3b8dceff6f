"""Early warning: sources, station node, bus, centre, alerts and catalogue."""
