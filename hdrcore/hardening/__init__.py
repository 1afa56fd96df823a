"""Undoing beam hardening in parts of one material."""
