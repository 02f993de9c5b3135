"""The command line and its report."""

from tricalib.app._command import main

__all__ = ["main"]
