"""Joining exposures of several voltages or times into one set of line integrals."""
