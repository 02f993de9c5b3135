"""Found against nominal concentrations: recovery, relative error and the joint test."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtrc, fdtri

from tricalib._typing import Array
from tricalib._validation import check_option


def _pair(y_true: ArrayLike, y_pred: ArrayLike, *, allow_nan: bool = False) -> tuple[Array, Array]:
    names = [getattr(y, "columns", None) for y in (y_true, y_pred)]
    if names[0] is not None and names[1] is not None:
        true_names, found_names = list(names[0]), list(names[1])
        if true_names != found_names and set(true_names) == set(found_names):
            raise ValueError(
                f"y_true has the columns {true_names} but y_pred has {found_names}. Put them in "
                "one order."
            )
    nominal, found = np.asarray(y_true, dtype=float), np.asarray(y_pred, dtype=float)
    if found.shape in ((*nominal.shape, 1), nominal.shape[:-1]) and found.size == nominal.size:
        found = found.reshape(nominal.shape)
    if nominal.shape != found.shape or nominal.ndim not in (1, 2) or not nominal.size:
        raise ValueError(
            f"y_true has shape {nominal.shape} and y_pred {found.shape}. Give both as (n_samples,) "
            "or (n_samples, n_analytes), with the same samples."
        )
    for name, values in (("y_true", nominal), ("y_pred", found)):
        if (bad := np.isinf(values) if allow_nan else ~np.isfinite(values)).any():
            raise ValueError(
                f"{name} holds {values[bad][0]} in row {np.argwhere(bad)[0, 0]}. Leave out the "
                "samples that have no concentration, and say so in the report."
            )
    return nominal, found


def recovery(y_true: ArrayLike, y_pred: ArrayLike) -> Array:
    """Each found concentration in per cent of the nominal one; NaN for a blank.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,) or (n_samples, n_analytes)

    Examples
    --------
    >>> recovery([2.0, 4.0, 0.0], [1.9, 4.2, 0.1])
    array([ 95., 105.,  nan])
    """
    nominal, found = _pair(y_true, y_pred, allow_nan=True)
    return 100 * found / np.where(nominal == 0, np.nan, nominal)


def relative_error_of_prediction(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    *,
    reference: ArrayLike | None = None,
    multioutput: str = "uniform_average",
) -> Any:
    """The root mean square error in per cent of a typical concentration (REP).

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,) or (n_samples, n_analytes)
    reference : float or array-like of shape (n_analytes,), optional
        The typical concentration, such as the mean of the standards. By default it is the mean
        of ``y_true``.
    multioutput : {"uniform_average", "raw_values"}
        The mean over the analytes, or an array with a value for each.

    Examples
    --------
    >>> round(relative_error_of_prediction([1.0, 3.0], [1.1, 2.9]), 1)
    5.0
    """
    check_option(multioutput, "multioutput", ("uniform_average", "raw_values"))
    nominal, found = (y.reshape(len(y), -1) for y in _pair(y_true, y_pred))
    typical = np.ravel(nominal.mean(axis=0) if reference is None else reference).astype(float)
    if len(typical) not in (1, nominal.shape[1]) or not np.all((typical > 0) & (typical < np.inf)):
        raise ValueError(
            f"The error is relative to one concentration above zero for each analyte, but got "
            f"{typical}. For blanks, pass the standards' mean as reference."
        )
    errors = 100 * np.sqrt((((found - nominal) / typical) ** 2).mean(axis=0))
    return errors if multioutput == "raw_values" else float(errors.mean())


def neg_rep_scorer(estimator: Any, X: ArrayLike, y: ArrayLike) -> float:
    """Minus the relative error of prediction, for ``scoring=``.

    The error is relative to the mean of the calibrator's standards, so a fold may hold blanks
    alone. For other regressors it is relative to the mean of ``y``.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from tricalib import SecondOrderCalibrator
    >>> from tricalib.datasets import make_eem
    >>> study = make_eem(random_state=0)
    >>> X, y = study.standards, study.concentrations
    >>> scores = cross_val_score(SecondOrderCalibrator(), X, y, cv=4, scoring=neg_rep_scorer)
    >>> bool(scores.min() > -1)
    True
    """
    last = estimator
    while hasattr(last, "best_estimator_") or hasattr(last, "steps"):
        last = last.best_estimator_ if hasattr(last, "best_estimator_") else last.steps[-1][1]
    standards = getattr(last, "concentrations_", None)
    typical = None if standards is None else np.mean(standards, axis=0)
    return -relative_error_of_prediction(y, estimator.predict(X), reference=typical)


def neg_recovery_error_scorer(estimator: Any, X: ArrayLike, y: ArrayLike) -> float:
    """Minus the mean distance of the recoveries from 100 %, for ``scoring=``.

    Low concentrations count as much as high ones, and blanks not at all.
    """
    recoveries = recovery(*_pair(y, estimator.predict(X)))
    if np.isnan(recoveries).all():
        raise ValueError(
            "These samples are all blanks, which have no recovery. Use neg_rep_scorer."
        )
    return -float(np.nanmean(np.abs(recoveries - 100)))


@dataclass(frozen=True, kw_only=True, eq=False)
class JointTest:
    """The result of `joint_test`.

    Attributes
    ----------
    accepted : bool
        Whether slope 1 and intercept 0 lie inside the joint confidence region.
    slope, intercept : float
        Of the line of found on nominal concentration.
    covariance : ndarray of shape (2, 2)
        Of the slope and the intercept.
    statistic, p_value : float
        Fisher's F with 2 and n - 2 degrees of freedom, and its tail.
    alpha : float
    ellipse : ndarray of shape (200, 2)
        The slope and the intercept along the edge of the region.
    """

    accepted: bool
    slope: float
    intercept: float
    covariance: Array = field(repr=False)
    statistic: float
    p_value: float
    alpha: float
    ellipse: Array = field(repr=False)


def joint_test(
    y_true: ArrayLike, y_pred: ArrayLike, *, std: ArrayLike | None = None, alpha: float = 0.05
) -> JointTest:
    """Test for bias: are the slope 1 and the intercept 0 together (the EJCR test)?

    Passing shows no bias *beyond the scatter*, so imprecise results pass easily: report the
    error too, and do not choose models by this test.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,)
        One analyte in at least three samples, at two levels or more.
    std : array-like of shape (n_samples,), optional
        The standard errors of ``y_pred``, to weight the line. Only their ratios matter.
    alpha : float
        The risk of finding a bias where there is none.

    Examples
    --------
    >>> joint_test([1, 2, 3, 4], [1.02, 1.97, 3.03, 3.98]).accepted
    True
    >>> joint_test([1, 2, 3, 4], [1.22, 2.37, 3.63, 4.78]).accepted
    False
    """
    nominal, found = _pair(y_true, y_pred)
    if nominal.size != len(nominal):
        raise ValueError(
            f"The joint test takes one analyte, but got {nominal.shape[1]}. Pass one column at a "
            "time, or ravel both arrays to pool analytes of one unit."
        )
    nominal, found, n = nominal.ravel(), found.ravel(), len(nominal)
    if n < 3 or np.ptp(nominal) == 0:
        raise ValueError(
            "The joint test needs at least three samples at two nominal levels or more. Add "
            "samples, or report the recovery."
        )
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")
    errors = np.ones(n) if std is None else np.ravel(std).astype(float)
    if errors.shape != (n,) or not np.all((errors > 0) & (errors < np.inf)):
        raise ValueError(f"std must hold {n} finite errors above zero, or be left out.")
    weights = (errors.min() / errors) ** 2
    centre, level = (np.average(y, weights=weights) for y in (nominal, found))
    spread = weights @ (nominal - centre) ** 2
    slope = weights @ ((nominal - centre) * (found - level)) / spread
    intercept = level - slope * centre
    line = intercept + slope * nominal
    # Exact results would otherwise be judged by their rounding errors.
    variance = max(weights @ (found - line) ** 2 / (n - 2), (1e-12 * np.abs(nominal).max()) ** 2)
    statistic = weights @ (line - nominal) ** 2 / (2 * variance)
    # The slope and the height at the centre are independent.
    root = np.array([[1, 0], [-centre, 1]]) * np.sqrt(variance / np.array([spread, weights.sum()]))
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(2 * fdtri(2, n - 2, 1 - alpha)) * np.array([np.cos(angles), np.sin(angles)])
    p_value = float(fdtrc(2, n - 2, statistic))
    return JointTest(
        accepted=bool(p_value >= alpha),
        slope=float(slope),
        intercept=float(intercept),
        covariance=root @ root.T,
        statistic=float(statistic),
        p_value=p_value,
        alpha=float(alpha),
        ellipse=np.array([slope, intercept]) + (root @ circle).T,
    )
