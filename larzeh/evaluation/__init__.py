"""Matching, metrics and the benchmark report."""
