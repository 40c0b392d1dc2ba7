"""The command line: its grammar, what it prints, and its exit status."""

from multi_impt.cli.dispatch import main

__all__ = ["main"]
