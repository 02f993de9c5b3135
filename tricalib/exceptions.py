"""The warnings that tricalib raises, beside scikit-learn's ``ConvergenceWarning``."""

__all__ = ["CalibrationWarning", "DecompositionWarning", "TricalibWarning"]


class TricalibWarning(UserWarning):
    """Base of every warning about a doubtful result."""


class DecompositionWarning(TricalibWarning):
    """The resolved profiles may not be those of real compounds."""


class CalibrationWarning(TricalibWarning):
    """A standard or a predicted concentration is doubtful."""
