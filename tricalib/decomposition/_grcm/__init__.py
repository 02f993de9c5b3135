"""Generalised reference-curve measurement."""

from tricalib.decomposition._grcm._estimator import GRCM

__all__ = ["GRCM"]
