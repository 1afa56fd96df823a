"""The stages, joined: from a scan file to results on disk."""
