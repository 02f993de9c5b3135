"""The container that every generator returns."""

from dataclasses import dataclass

import numpy as np

from tricalib._typing import Array, Loadings


@dataclass(frozen=True, kw_only=True)
class Study:
    """A simulated calibration study with the truth behind it.

    Attributes
    ----------
    standards, unknowns : ndarray of shape (n, I, J)
    concentrations, true_concentrations : ndarray of shape (n, n_analytes)
        Of the analytes in the standards and in the unknowns.
    scores : ndarray of shape (n_standards + n_unknowns, N)
        The amount of every component in every sample, the analytes' first.
    loadings : (A, B)
        The components' responses at unit amount, shaped ``(I, N)`` and ``(J, N)``.
    noise : float
        The deviation of the added noise, in signal units.
    axes : (ndarray, ndarray)
        The coordinates of mode 1 and mode 2.
    profiles : ndarray of shape (n_standards + n_unknowns, I, N) or None
        Each sample's own mode 1 profiles, where they differ.
    """

    standards: Array
    concentrations: Array
    unknowns: Array
    true_concentrations: Array
    scores: Array
    loadings: Loadings
    noise: float
    axes: tuple[Array, Array]
    profiles: Array | None = None

    @property
    def X(self) -> Array:
        """The standards followed by the unknowns."""
        return np.concatenate([self.standards, self.unknowns])

    @property
    def factors(self) -> tuple[Array, Array, Array]:
        """The true scores and loadings, one matrix per axis of ``X``."""
        return self.scores, *self.loadings
