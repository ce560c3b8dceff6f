"""The public and operator views."""
