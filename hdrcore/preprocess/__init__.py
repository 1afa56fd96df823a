"""From raw images to line integrals, and the geometry that they imply."""
