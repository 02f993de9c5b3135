"""How many components, how well they fit, which samples stand out, and how true the results are."""

from tricalib.diagnostics._accuracy import (
    JointTest,
    joint_test,
    neg_recovery_error_scorer,
    neg_rep_scorer,
    recovery,
    relative_error_of_prediction,
)
from tricalib.diagnostics._fit import core_consistency, residuals
from tricalib.diagnostics._influence import SampleInfluence, sample_influence
from tricalib.diagnostics._jackknife import Jackknife, jackknife
from tricalib.diagnostics._scan import ComponentScan, scan_components

__all__ = [
    "ComponentScan",
    "Jackknife",
    "JointTest",
    "SampleInfluence",
    "core_consistency",
    "jackknife",
    "joint_test",
    "neg_recovery_error_scorer",
    "neg_rep_scorer",
    "recovery",
    "relative_error_of_prediction",
    "residuals",
    "sample_influence",
    "scan_components",
]
