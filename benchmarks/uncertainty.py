"""How often the stated intervals and detection limits keep their promise."""

import warnings

import numpy as np

from benchmarks._harness import Table, real
from tricalib import ACOVER, ATLD, DTLD, GRAM, PARAFAC, SWATLD, SecondOrderCalibrator
from tricalib.datasets import make_acover_study, make_eem, make_hplc_dad

ESTIMATORS = [None, PARAFAC(), SWATLD(), ACOVER(), ATLD(), DTLD(), GRAM()]


def name(estimator):
    return "Default" if estimator is None else type(estimator).__name__


def analyze(estimator, standards, levels, unknowns):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return SecondOrderCalibrator(estimator).fit(standards, levels).analyze(unknowns)


def covered(analysis, truth):
    return np.abs(analysis.concentration - truth) <= 1.96 * analysis.std


def coverage():
    families = [
        [make_hplc_dad(n_unknowns=2, random_state=seed) for seed in range(100)],
        [make_eem(n_unknowns=2, random_state=seed) for seed in range(100)],
        [make_acover_study(random_state=seed) for seed in range(30)],
    ]
    rows = []
    for estimator in ESTIMATORS:
        shares, flagged = [], []
        for studies in families:
            found = [analyze(estimator, s.standards, s.concentrations, s.unknowns) for s in studies]
            inside = [
                covered(a, s.true_concentrations) for a, s in zip(found, studies, strict=True)
            ]
            shares.append(np.mean(inside))
            flagged.append(np.mean([bool(flags) for a in found for flags in a.flags]))
        rows.append([name(estimator), *(f"{100 * v:.1f}" for v in (*shares, np.mean(flagged[:2])))])
    header = ["Method", "HPLC-DAD", "EEM", "ACOVER study", "Sound unknowns flagged"]
    return Table("coverage", header, rows)


def dorrit():
    data, rows = real("dorrit"), []
    X, y = data["X"][data["include"]], data["y"][data["include"]]
    for estimator in ESTIMATORS[:4]:
        inside = [
            covered(analyze(estimator, np.delete(X, k, 0), np.delete(y, k, 0), X[[k]]), y[k])
            for k in range(len(X))
        ]
        rows.append([name(estimator), *(f"{100 * v:.0f}" for v in np.mean(inside, axis=(0, 1)))])
    return Table("coverage-dorrit", ["Method", "Hydroquinone", "Trp", "Phe", "DOPA"], rows)


def detection():
    rng, rows = np.random.default_rng(0), []
    for estimator, count in ((None, 40), (PARAFAC(), 8), (SWATLD(), 2)):
        rates = []
        for seed in range(100):
            study = make_hplc_dad(1, 1, random_state=seed)

            def at(level, study=study, estimator=estimator, count=count):
                X = (study.loadings[0] * [level, 0.6]) @ study.loadings[1].T
                X = X + study.noise * rng.standard_normal((count, *X.shape))
                return analyze(estimator, study.standards, study.concentrations, X)

            blanks = at(0)
            traces = at(blanks.lod.mean())
            decided = [a.concentration > a.lod / 2 for a in (blanks, traces)]
            rates.append([blanks.concentration > blanks.lod, *decided])
        rows.append([name(estimator), *(f"{100 * v:.1f}" for v in np.mean(rates, axis=(0, 2, 3)))])
    header = ["Blanks above the LOD", "Blanks above half of it", "Samples at the LOD above half"]
    return Table("detection", ["Method", *header], rows)


TABLES = [coverage, dorrit, detection]
