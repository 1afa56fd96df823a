"""Surfaces of volumes: extracting them, and placing and comparing a CAD model."""
