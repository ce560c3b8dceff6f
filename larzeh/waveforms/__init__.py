"""Files and packets to three-component blocks: channels, rates, gaps, station metadata."""
