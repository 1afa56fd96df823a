"""Whether a volume may be trusted: checks of the result against the data."""
