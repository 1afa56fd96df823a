"""A model of the part's materials, and what it corrects: scatter, metal artefacts, and dual-energy maps."""
