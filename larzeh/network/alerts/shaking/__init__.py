"""Uses the shaking that stations measure: to correct a forecast, and to alert with no source."""
