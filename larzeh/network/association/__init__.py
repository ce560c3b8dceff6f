"""Groups picks into events as they arrive."""
