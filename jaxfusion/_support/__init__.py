"""Errors, pytrees, progress and memory: what every other layer uses."""
