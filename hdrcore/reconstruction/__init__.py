"""From line integrals and rays to a volume."""
