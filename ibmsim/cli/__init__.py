"""The command line: Typer and Rich over the Python API."""

from ibmsim.cli.app import main

__all__ = ["main"]
