"""Every fit of the geometry: the centre of rotation, the detector's tilt and slant, drift, and scans of balls."""
