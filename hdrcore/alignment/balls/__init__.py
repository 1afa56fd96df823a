"""Calibrating the geometry from a scan of balls: their shadows, their tracks, and the fit to those."""
