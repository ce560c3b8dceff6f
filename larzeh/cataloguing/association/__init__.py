"""Associates an archive's picks into earthquakes, with all the picks before and after in view."""
