"""Fitting a description of a scan, and building its streams from that."""
