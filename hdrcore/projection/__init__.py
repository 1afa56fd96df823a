"""From a volume or a mesh to line integrals, and back."""
