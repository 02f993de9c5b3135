"""Constrained three-mode factor analysis (Kiers and Smilde, 1998)."""

from tricalib.decomposition._tucker._estimator import ConstrainedTucker3
from tricalib.decomposition._tucker._identifiability import Identifiability, identifiability
from tricalib.decomposition._tucker._profile import LossProfile
from tricalib.decomposition._tucker._structure import TuckerStructure

__all__ = [
    "ConstrainedTucker3",
    "Identifiability",
    "LossProfile",
    "TuckerStructure",
    "identifiability",
]
