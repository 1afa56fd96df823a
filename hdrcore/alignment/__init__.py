"""Fitting the geometry, until a rough volume explains the views."""
