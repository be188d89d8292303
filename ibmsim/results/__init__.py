"""The folder format: series, snapshots, manifest and checkpoints."""

from ibmsim.results.result import Result, read

__all__ = ["Result", "read"]
