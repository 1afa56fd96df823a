"""Analytic reconstruction: FDK and filtered back-projection (FBP) on a circle, and Katsevich's method on a helix."""
