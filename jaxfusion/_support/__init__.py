"""Errors, pytrees, progress, Ctrl-C and memory: what every other layer uses."""
