"""Picking files, folders and whole archives, and writing the results."""
