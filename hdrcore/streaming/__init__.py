"""FDK from disk to disk: within a memory budget, resumable, and on a cluster."""
