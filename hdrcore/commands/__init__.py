"""The `hdrcore` command."""

from hdrcore.commands.launch import main

__all__ = ["main"]
