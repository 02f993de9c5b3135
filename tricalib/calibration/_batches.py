"""Running many unknowns in batches, on one core or several."""

from collections.abc import Iterable, Iterator

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from tricalib._extras import require
from tricalib._typing import Array
from tricalib.algebra._threads import blas_threads
from tricalib.calibration._assessment import Quantifier, Results
from tricalib.calibration._readings import Detail


def _with_progress(parts: Iterable[Results], total: int) -> Iterator[Results]:
    with require("tqdm", "A progress bar").tqdm(total=total, unit=" unknowns") as bar:
        for part in parts:
            bar.update(len(part.flags))
            yield part


def run(
    quantifier: Quantifier, X: Array, detail: Detail, n_jobs: int | None, progress: bool
) -> Results:
    """Quantify each unknown on its own, holding one batch of them in memory at a time."""
    size = max(1, min(quantifier.reader.batch_cells // X[0].size, 512))
    batches = (X[start : start + size] for start in range(0, len(X), size))
    parts: Iterable[Results]
    with blas_threads():
        if effective_n_jobs(n_jobs) == 1 or len(X) <= size:
            parts = (quantifier(batch, detail) for batch in batches)
        else:
            pool = Parallel(n_jobs, return_as="generator")
            parts = pool(delayed(quantifier)(batch, detail) for batch in batches)
        done = list(_with_progress(parts, len(X)) if progress else parts)
    return Results(
        np.concatenate([part.figures for part in done]),
        np.concatenate([part.n_interferents for part in done]),
        [flags for part in done for flags in part.flags],
        [components for part in done for components in part.components],
        [error for part in done for error in part.errors],
    )
