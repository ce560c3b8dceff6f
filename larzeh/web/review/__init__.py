"""`larzeh review`: the page on which an analyst corrects a catalogue."""
