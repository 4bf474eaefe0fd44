"""Axes, fields and measurements, the blocks that they are read in, and the packaged samples."""
