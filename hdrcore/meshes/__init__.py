"""Closed triangle meshes, and their poses."""
