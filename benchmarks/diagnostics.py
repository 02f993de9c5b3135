"""How often the diagnostics are right, and how U-PLS/RBL's intervals hold."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks._harness import Table, real, rmsep
from tricalib import PARAFAC, UPLSRBL, SecondOrderCalibrator
from tricalib.datasets import (
    make_acover_study,
    make_collinear_study,
    make_eem,
    make_equal_ratio_study,
    make_fia_study,
    make_hplc_dad,
    make_shifted_hplc_dad,
)
from tricalib.diagnostics import sample_influence, scan_components


def make_inner_filter_study(random_state):
    """A fluorophore that absorbs up to half of its own exciting light, and one interferent."""
    study = make_eem(1, 1, n_standards=12, noise=0.002, random_state=random_state)
    (A, B), c = study.loadings, study.scores[:, :1]
    lost = c * B[:, 0] * (1 - 0.5 ** (c * B[:, 0]))
    X = study.X - A[:, :1] * lost[:, None]
    return replace(study, standards=X[:12], unknowns=X[12:])


def scan():
    studies = {
        "ACOVER study, 4 compounds": make_acover_study,
        "Collinear study, 3 compounds": make_collinear_study,
        "Three mixtures, 3 compounds": make_equal_ratio_study,
        "EEM, 5 compounds": partial(make_eem, 3, 2),
        "HPLC-DAD, 4 compounds, 5 % noise": partial(make_hplc_dad, 2, 2, noise=0.05),
        "HPLC-DAD, 3 compounds, one at 2 %": partial(make_hplc_dad, interferent_strength=0.02),
    }
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, make in studies.items():
            drawn = [make(random_state=seed) for seed in range(30)]
            scans = [scan_components(study.X) for study in drawn]
            excess = np.array([s.recommended for s in scans]) - drawn[0].scores.shape[1]
            silent = (excess != 0) & ~np.array([s.doubtful for s in scans])
            rows.append([name, *map(np.sum, (excess == 0, excess < 0, excess > 0, silent))])
    return Table("scan", ["Study", "Right", "Too few", "Too many", "Wrong without a doubt"], rows)


def influence():
    rows = []
    for level in (1.0, 0.9, 0.8, 0.6):
        named = wrongly = 0
        for seed in range(30):
            X = make_eem(3, 0, random_state=seed).X
            X[4] = X[4].clip(max=level * X[4].max())
            outliers = sample_influence(X, PARAFAC(3)).outliers
            named, wrongly = named + (4 in outliers), wrongly + np.sum(outliers != 4)
        rows.append(["None" if level == 1 else f"At {level:.0%} of its height", named, wrongly])
    return Table("influence", ["Clipping", "Named, of 30", "Others named, of 360"], rows)


def _summary(name, errors, analyses, peer):
    errors, std = np.concatenate(errors), np.concatenate([a.std for a in analyses])
    grave = np.array([any(f.grave for f in flags) for a in analyses for flags in a.flags])
    covered = np.abs(errors) <= 1.96 * std
    shares = [f"{100 * np.mean(x):.0f} %" for x in (covered, grave)]
    return [name, errors.size, rmsep(errors, 0), rmsep(np.concatenate(peer), 0), *shares]


def uplsrbl():
    studies = {
        "ACOVER study": make_acover_study,
        "EEM, one interferent": make_eem,
        "HPLC-DAD, two interferents": partial(make_hplc_dad, 2, 2),
        "HPLC-DAD, one standard": partial(make_hplc_dad, 1, 1, n_standards=1),
        "HPLC-DAD, interferent at 2 %": partial(make_hplc_dad, interferent_strength=0.02),
        "Flow injection, rank two": make_fia_study,
        "Inner filter": make_inner_filter_study,
        "Peaks that move by 1.5 scans, 25 standards": partial(
            make_shifted_hplc_dad, n_standards=25, shift=1, peak_shift=0.5
        ),
    }
    cases = {
        name: [
            (s.standards, s.concentrations, s.unknowns, s.true_concentrations)
            for s in (make(random_state=seed) for seed in range(40))
        ]
        for name, make in studies.items()
    }
    data = real("knoevenagel")
    known, mixed = data["is_standard"] & data["include"], ~data["is_standard"]
    cases["`knoevenagel`, measured (mM)"] = [
        (data["X"][known], data["y"][known], data["X"][mixed], data["y_reference"][mixed])
    ]
    data = real("amino")
    X, y = data["X"], data["y"] / data["y"].max(axis=0)
    cases["`amino`, measured, from one standard"] = [
        (X[[n]], y[[n]][:, [n]], np.delete(X, n, 0), np.delete(y, n, 0)[:, [n]]) for n in range(3)
    ]
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, draws in cases.items():
            analyses = [UPLSRBL().fit(X, y).analyze(unknowns) for X, y, unknowns, _ in draws]
            errors = [a.concentration - draw[3] for a, draw in zip(analyses, draws, strict=True)]
            peer = [SecondOrderCalibrator().fit(X, y).predict(U) - c for X, y, U, c in draws]
            rows.append(_summary(name, errors, analyses, peer))
    header = ["Study", "Predictions", "RMSEP", "RMSEP of the default calibrator"]
    return Table("uplsrbl", [*header, "Coverage", "Unknowns with a grave flag"], rows)


TABLES = [scan, influence, uplsrbl]
