"""PARAFAC with missing cells, and non-negative PARAFAC against TensorLy's HALS."""

from functools import partial

import numpy as np
from tensorly.decomposition import non_negative_parafac_hals

from benchmarks._harness import Table, best_time
from tricalib import PARAFAC
from tricalib.algebra import congruence
from tricalib.datasets import make_eem, make_hplc_dad


def missing():
    rows = []
    for share in (0, 0.3, 0.6):
        found = []
        for seed in range(10):
            study = make_eem(2, 1, noise=0.02, random_state=seed)
            gaps = np.random.default_rng(seed).uniform(size=study.X.shape) < share
            model = PARAFAC(3).fit(np.where(gaps, np.nan, study.X))
            found.append(congruence(study.loadings, model.loadings_))
        rows.append([f"{share:.0%}", f"{np.median(found):.4f}", f"{min(found):.4f}"])
    return Table("constrained-missing", ["Missing", "Median congruence", "Lowest"], rows)


def speed():
    cases = {
        "EEM": make_eem(2, 1, noise=0.02, random_state=0),
        "HPLC-DAD": make_hplc_dad(2, 1, random_state=0),
        "HPLC-DAD, larger": make_hplc_dad(3, 2, shape=(150, 100), random_state=0),
    }
    rows = []
    for name, study in cases.items():
        X, N = study.X, study.scores.shape[1]
        ours = PARAFAC(N, non_negative=True).fit(X)
        residual = ours.inverse_transform(ours.scores_) - X
        loss, time = np.sum(residual**2) / np.sum(X**2), best_time(partial(ours.fit, X))
        hals = partial(non_negative_parafac_hals, X, N, tol=1e-30, random_state=0)
        losses = np.square(hals(n_iter_max=300, return_errors=True)[1])
        rows.append([name, str(X.shape), N])
        for margin in (1e-6, 1e-4, 1e-3):
            reached = losses <= (1 + margin) * loss
            sweeps = int(reached.argmax()) + 1 if reached.any() else len(losses)
            ratio = best_time(partial(hals, n_iter_max=sweeps)) / time
            rows[-1].append(f"{'' if reached.any() else '> '}{ratio:.1f} ({sweeps})")
    header = ["Data", "Shape", "Compounds", "Within 1e-6", "Within 1e-4", "Within 1e-3"]
    return Table("constrained-speed", header, rows)


TABLES = [missing, speed]
