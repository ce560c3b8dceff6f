"""From waveforms or picks to a catalogue: association in spans of time, magnitudes, and the files."""
