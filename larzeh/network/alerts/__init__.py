"""Decides when to alert, forecasts the shaking, and delivers alerts."""
