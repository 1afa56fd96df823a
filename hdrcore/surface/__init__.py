"""Meshes: reading, extracting, placing and comparing them."""
