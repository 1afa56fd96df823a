"""Flat-field correction, and the faults of a detector: bad pixels, zingers, drifting flux and ring artefacts."""
