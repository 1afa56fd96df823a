"""Numba kernels, a file each. Arrays and scalars in; no files, no geometry objects.

These are private, and run without bounds checks: their callers validate first.
"""
