"""Fits whose caller judges the result itself."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from sklearn.exceptions import ConvergenceWarning

from tricalib.exceptions import DecompositionWarning


@contextmanager
def quietly() -> Iterator[None]:
    """Silence what a decomposition says of its own convergence and profiles."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", DecompositionWarning)
        yield
