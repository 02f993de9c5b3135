"""How well one fitted model describes its data."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tricalib._typing import Array
from tricalib.algebra._contractions import inverse_gram, project, reconstruct
from tricalib.algebra._matching import unit_columns
from tricalib.diagnostics._model import factors_of, fitted_samples, is_trilinear, residuals_of


def residuals(model: Any, X: ArrayLike) -> Array:
    """The samples less their model, with NaN where they are missing.

    Parameters
    ----------
    model : fitted decomposition
    X : array-like of shape (n_samples, I, J)
        The samples that it was fitted on.

    Examples
    --------
    >>> from tricalib import PARAFAC
    >>> from tricalib.datasets import make_eem
    >>> X = make_eem(noise=0.005, random_state=0).X
    >>> round(float(residuals(PARAFAC(3).fit(X), X).std()), 3)
    0.005
    """
    return residuals_of(model, fitted_samples(model, X))


def core_consistency(model: Any, X: ArrayLike) -> float:
    """How trilinear the data are on the model's components, in per cent.

    It compares the least-squares Tucker core on those components with the superdiagonal of
    ones (Bro and Kiers, J. Chemom. 17 (2003) 274). Near 100 the model is apt; near zero or below,
    it has too many components or the data are not trilinear. Too few components also give 100.

    Parameters
    ----------
    model : fitted trilinear decomposition
    X : array-like of shape (n_samples, I, J)
        The samples that it was fitted on. NaN cells are left out.

    Examples
    --------
    >>> from tricalib import PARAFAC
    >>> from tricalib.datasets import make_eem
    >>> X = make_eem(2, 1, random_state=0).X
    >>> round(core_consistency(PARAFAC(3).fit(X), X))
    100
    """
    samples = fitted_samples(model, X)
    if not is_trilinear(model):
        raise ValueError(
            f"Core consistency is defined for trilinear models, and {type(model).__name__} is "
            "not one. Judge it by scan_components, which has other criteria."
        )
    factors = factors_of(model)
    return consistency(samples - reconstruct(*factors), factors)


def consistency(residual: Array, factors: list[Array]) -> float:
    """The core's departure from the superdiagonal is the core of the residual.

    Fitted so, what the data cannot determine (with fewer samples than components) counts as no
    departure. A component that is empty counts as a zero on the superdiagonal.
    """
    N = factors[0].shape[1]
    sizes = np.prod([np.linalg.norm(F, axis=0) for F in factors], axis=0)
    held = sizes > 1e-7 * sizes.max()
    if not held.any():
        return 0.0
    bases, inverses = [], []
    for F in factors:
        U, s, Vt = np.linalg.svd(unit_columns(F[:, held]), full_matrices=False)
        kept = s > 1e-7 * s[0]
        bases.append(U[:, kept])
        inverses.append(Vt[kept].T / s[kept])
    W, U, V = bases
    observed = ~np.isnan(residual)
    core = np.tensordot(W.T, project(np.where(observed, residual, 0), U, V), 1)
    if not observed.all():
        pairs = [(F[:, :, None] * F[:, None, :]).reshape(len(F), -1) for F in bases]
        gram = np.tensordot(pairs[0].T, project(observed.astype(float), *pairs[1:]), 1)
        gram = gram.reshape(np.repeat(core.shape, 2)).transpose(0, 2, 4, 1, 3, 5)
        core = (inverse_gram(gram.reshape(core.size, -1), 1e-10) @ core.ravel()).reshape(core.shape)
    # The scores carry the scale.
    inverses[0] = inverses[0] / sizes[held, None]
    departure = np.einsum("pa,qb,rc,abc->pqr", *inverses, core, optimize=True)
    return float(100 * (1 - (np.vdot(departure, departure) + np.sum(~held)) / N))
