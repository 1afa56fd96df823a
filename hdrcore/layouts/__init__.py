"""Scans of several tables, or of one table at several positions: splitting and stitching."""
