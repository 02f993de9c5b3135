"""From runs to compounds: one run alone, several linked by spectrum, or an unknown."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import linear_sum_assignment

from tricalib._typing import Array
from tricalib.algebra._noise import noise_edge
from tricalib.decomposition._grcm._curves import Curves, unit_rows
from tricalib.decomposition._grcm._measure import Space, noise_deviation
from tricalib.decomposition._grcm._model import Model, Prior, excess, locate, place
from tricalib.decomposition._grcm._select import NON_IDEAL, Selection, summarise

_SHARED_RUNS = 16  # the spectra are fitted to this many runs, those richest in each compound


class Runs(NamedTuple):
    """Runs at unit scale with the baseline taken out, and what is needed to undo that."""

    data: Array
    noise: Array
    scale: Array
    positive: bool

    @classmethod
    def of(cls, X: Array, curves: Curves) -> "Runs":
        scale = np.abs(X).max(axis=(1, 2), initial=0)
        scale[scale == 0] = 1
        X = X / scale[:, None, None]
        noise = np.array([max(noise_deviation(run), 1e-9) for run in X])
        positive = bool(np.all(X.min(axis=(1, 2), initial=0) > -0.1 - 5 * noise))
        return cls(curves.flatten(X.mT).mT, noise, scale, positive)


def baseline_degree(X: Array) -> int:
    """0, or 2 if that takes a whole pattern out of some run, as it does with a drift."""
    flat, curved = (Curves("gaussian", X.shape[1], degree) for degree in (0, 2))
    runs = Runs.of(X, flat)
    before = np.linalg.svd(runs.data, compute_uv=False)
    after = np.linalg.svd(curved.flatten(runs.data.mT), compute_uv=False)
    edge = runs.noise[:, None] * noise_edge(*X.shape[1:])
    gone = (before > 1.5 * edge) & (after < np.maximum(0.1 * before, edge))
    return 2 if np.any(gone & (after < before / 2)) else 0


class Minima(NamedTuple):
    """What the search of one run found, in order of error.

    Attributes
    ----------
    peaks : ndarray of shape (n_minima, n_parameters)
    errors, votes : ndarray of shape (n_minima,)
    accepted : ndarray of bool
        Whether a compound came of the minimum.
    """

    peaks: Array
    errors: Array
    votes: Array
    accepted: Array


class Compounds(NamedTuple):
    """What a set of runs holds, with the evidence from the runs that were searched."""

    spectra: Array
    prior: Prior
    minima: dict[int, Minima]
    credible: bool
    converged: bool
    n_iter: int


@dataclass
class Procedure:
    """The steps of the method, with its settings."""

    curves: Curves
    search: Callable[[Space, Curves], tuple[Array, Array]]
    max_error: float
    max_iter: int

    def selection(self, runs: Runs, rows: Array | list[int]) -> Selection:
        return Selection(
            self.curves, runs.data[rows], runs.noise[rows], runs.positive, self.max_iter
        )

    def minima(self, run: Array, noise: float) -> tuple[Minima, Array]:
        """Search a run; also return the minima that could be compounds, at most its rank."""
        curves, space = self.curves, Space.of(run, self.curves, noise)
        peaks, votes = np.zeros((0, len(curves.lower))), np.zeros(0)
        if space.rank:
            peaks, votes = self.search(space, curves)
        errors = space.errors(curves, peaks)
        order = np.argsort(errors)
        peaks, errors, votes = peaks[order], errors[order], votes[order]
        plausible = errors < self.max_error + 3 * space.noise_errors(curves, peaks)
        plausible &= ~curves.too_wide(peaks)
        return Minima(peaks, errors, votes, np.zeros(len(peaks), bool)), peaks[plausible][
            : space.rank
        ]

    def one_run(self, selection: Selection) -> tuple[Model, Minima]:
        """Resolve a run on its own."""
        minima, starts = self.minima(selection.runs[0], selection.noise[0])
        model = selection.prune(selection.linear(starts), refine=False)
        model = selection.grow(selection.prune(selection.refine(model)), starts)
        if (
            np.linalg.norm(model.predict(self.curves)[0], 2)
            < 1.5 * np.linalg.norm(selection.residual(model)[0], 2)
            and not selection.positive
        ):
            model = model.select(np.arange(0))  # smooth noise: as much is left as was explained
        minima.accepted[pair(self.curves, minima.peaks, model.peaks[0])[0]] = True
        return model, minima

    def compounds(self, runs: Runs, count: int | None) -> Compounds:
        """Search the runs that hold new spectra, link their compounds, and fit them together."""
        curves, J = self.curves, runs.data.shape[2]
        linked = Model(np.zeros((1, 0, len(curves.lower))), np.zeros((1, 0)), np.zeros((J, 0)))
        searched: dict[int, Minima] = {}
        edge = runs.noise * noise_edge(*runs.data.shape[1:])
        idle = 0
        while idle < 2 and len(searched) < len(runs.data):
            foreign = excess(_outside(runs.data, linked.spectra), runs.noise) / edge
            foreign[list(searched)] = -1
            number = int(foreign.argmax())
            if searched and foreign[number] < 1:
                break
            selection = self.selection(runs, [number])
            model, searched[number] = self.one_run(selection)
            new = _new_compounds(selection, model, linked.spectra)
            parts = zip(linked, model.select(new), strict=True)
            linked = Model(*(np.concatenate(both, axis=1) for both in parts))
            idle = 0 if new.any() else idle + 1

        model = linked
        if len(runs.data) > 1:
            prior = Prior.around(curves, linked.peaks[0])
            model, _ = place(curves, runs.data, linked.spectra, prior, runs.noise, self.max_iter)
            rows = _richest(model.areas / runs.noise[:, None], list(searched))
            selection = self.selection(runs, rows)
            model = Model(model.peaks[rows], model.areas[rows], model.spectra)
            model = selection.prune(selection.refine(model))
        if count is not None:
            model = selection.grow(selection.prune(model, count), np.zeros(0), count)
        model = selection.refine(model)
        credible = not model.areas.size or selection.margins(model).min() >= 1
        fit = selection.last if model.areas.size else None
        converged, n_iter = (bool(fit.converged[0]), fit.n_iter) if fit else (True, 1)
        prior = summarise(curves, model)
        return Compounds(model.spectra, prior, searched, credible, converged, n_iter)

    def unknown(
        self, run: Runs, spectra: Array, prior: Prior, blur: Array, count: int | None
    ) -> tuple[Model, Selection]:
        """Resolve one run that holds the known compounds and perhaps others.

        What the known spectra cannot explain has only the interferents' elution profiles, so
        the search is made there.
        """
        selection = replace(self.selection(run, [0]), known=spectra, prior=prior, blur=blur)
        foreign = _outside(run.data, spectra)
        starts = np.zeros((0, len(self.curves.lower)))
        if count != 0:
            starts = self.minima(foreign[0], run.noise[0])[1]
        alone = replace(self.selection(run, [0]), runs=foreign, positive=False)
        found = alone.prune(alone.refine(alone.prune(alone.linear(starts), refine=False))).peaks[0]
        trials = []
        # The foreign patterns may be the analytes' own non-ideality, so the strongest go first.
        order = np.argsort(-np.linalg.norm(alone.linear(found).elution(self.curves)[0], axis=0))
        for kept in range(len(found), -1, -1):
            others = found[order[:kept]]
            beside = self.curves.flatten(self.curves(others)).T
            own = locate(self.curves, run.data, spectra, prior, orth(beside) if kept else beside)
            trials.append(selection.refine(selection.linear(np.r_[own[0], others])))
            if not kept or selection.margins(trials[-1]).min() >= 1:
                break
        model = selection.grow(trials[-1], starts) if count != 0 else trials[-1]
        if count is not None:
            model = selection.grow(selection.prune(model, count), starts, count)
        return selection.refine(model), selection


def pair(curves: Curves, first: Array, second: Array) -> tuple[Array, Array]:
    """The numbers of the peaks in two lists that are nearly the same curve, one to one."""
    cosines = unit_rows(curves(first)) @ unit_rows(curves(second)).T
    rows, columns = linear_sum_assignment(cosines, maximize=True)
    close = cosines[rows, columns] > 0.9
    return rows[close], columns[close]


def _outside(runs: Array, spectra: Array) -> Array:
    return runs - (runs @ np.linalg.pinv(spectra).T) @ spectra.T


def _new_compounds(selection: Selection, model: Model, spectra: Array) -> Array:
    """Which compounds of a run have spectra that those found so far do not span."""
    sizes = np.linalg.norm(model.elution(selection.curves)[0], axis=0)
    new = np.full(len(sizes), not spectra.size)
    misfit = excess(selection.residual(model), selection.noise)[0]
    least = max(
        2 * selection.noise[0] * noise_edge(*selection.runs.shape[1:]),
        min(2 * misfit, NON_IDEAL * selection.sizes[0]),
    )
    while not new.all():
        novelty = np.linalg.norm(
            _outside(model.spectra.T, np.c_[spectra, model.spectra[:, new]]), axis=1
        )
        novelty[sizes * novelty <= least] = 0
        if not novelty.any():
            break
        new[novelty.argmax()] = True
    return new


def _richest(strengths: Array, first: list[int]) -> list[int]:
    ranked = np.argsort(-np.abs(strengths), axis=0, kind="stable").ravel().tolist()
    return sorted(list(dict.fromkeys(first + ranked))[: max(_SHARED_RUNS, len(first))])
