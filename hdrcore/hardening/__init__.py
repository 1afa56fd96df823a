"""Beam hardening in a part of one material: the beam, its response to thickness, and stored calibrations."""
