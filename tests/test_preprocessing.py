"""What all transformers share, and cropping, blanks and grids."""

import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from tests.contract import assert_stock_checks
from tricalib import SecondOrderCalibrator
from tricalib.datasets import make_eem
from tricalib.exceptions import TricalibWarning
from tricalib.preprocessing import (
    BaselineCorrection,
    BlankSubtraction,
    Crop,
    InnerFilterCorrection,
    RamanNormalization,
    RetentionAlignment,
    ScatterRemoval,
    to_common_grid,
)

STUDY = make_eem(n_standards=4, n_unknowns=3, shape=(45, 15), random_state=0)
EMISSION, EXCITATION = STUDY.axes
TRANSFORMERS = [
    Crop((340, 500), (240, None), axes=STUDY.axes),
    BlankSubtraction(0.0),
    BaselineCorrection(),
    RetentionAlignment(),
    ScatterRemoval(axes=STUDY.axes),
    ScatterRemoval("mask", axes=STUDY.axes),
    InnerFilterCorrection((0.2, 0.0), (200, 600), axes=STUDY.axes),
    RamanNormalization(area=2.0),
]
each = pytest.mark.parametrize("transformer", TRANSFORMERS, ids=lambda t: type(t).__name__)


def labelled(X, names=None):
    coords = {"emission": EMISSION, "excitation": EXCITATION}
    coords |= {"sample": list(names)} if names else {}
    return xr.DataArray(X, coords, ("sample", "emission", "excitation")[-np.ndim(X) :])


class AnyLength:
    """The stock checks vary the number of features, which fixed wavelengths cannot follow."""

    def _wavelengths(self, X):
        return 300 + 10.0 * np.arange(1, self.sample_shape_[0] + 1), np.array([290.0])


class ScatterOfAnyLength(AnyLength, ScatterRemoval):
    pass


class InnerFilterOfAnyLength(AnyLength, InnerFilterCorrection):
    pass


@pytest.mark.parametrize(
    "transformer",
    [
        Crop((0, 2), by="index"),
        BlankSubtraction(0.5),
        BaselineCorrection(),
        RetentionAlignment(),
        ScatterOfAnyLength(),
        InnerFilterOfAnyLength((0.2, 0.0), (200, 900)),
        RamanNormalization(area=2.0),
    ],
    ids=lambda t: type(t).__name__,
)
def test_stock_checks(transformer):
    assert_stock_checks(clone(transformer).set_params(sample_shape=(-1, 1)))


@each
def test_clone_pickle_and_rows_on_their_own(transformer):
    X = STUDY.unknowns.copy()
    with pytest.raises(NotFittedError):
        clone(transformer).transform(X)
    fitted = clone(transformer).fit(STUDY.standards)
    result = fitted.transform(X)
    assert_array_equal(X, STUDY.unknowns)
    assert not np.shares_memory(X, result)
    assert_allclose(pickle.loads(pickle.dumps(fitted)).transform(X[2:]), result[2:], atol=1e-12)


@each
def test_output_has_the_form_of_the_input(transformer):
    X, transformer = STUDY.unknowns, clone(transformer)
    plain = transformer.fit_transform(X)
    whole = labelled(X, "abc")
    for form in whole, list(whole):
        result = transformer.fit_transform(form)
        assert result.dims == whole.dims and list(result["sample"]) == ["a", "b", "c"]
        assert_array_equal(result, plain)
    rows = transformer.set_params(sample_shape=(45, 15)).fit_transform(X.reshape(3, -1))
    assert_array_equal(rows, plain.reshape(3, -1))


@each
@settings(max_examples=4)
@given(exponent=st.floats(-9, 9))
def test_units(transformer, exponent):
    X = STUDY.standards[:2]
    scaled = clone(transformer).fit_transform(X * 10**exponent) / 10**exponent
    assert_allclose(scaled, clone(transformer).fit_transform(X), atol=1e-5)


@each
def test_missing_cells_stay_missing_and_bad_input_is_named(transformer):
    fitted, X = clone(transformer).fit(STUDY.standards), STUDY.unknowns.copy()
    before = np.isnan(fitted.transform(X)).sum()
    X[1, 18, 10] = np.nan
    assert 1 <= np.isnan(fitted.transform(X)).sum() - before <= 2
    with pytest.raises(ValueError, match="transposed"):
        fitted.transform(X.mT)
    with pytest.raises(ValueError, match="to_common_grid"):
        fitted.transform([X[0], X[0, 1:]])
    X[1, 18, 10] = np.inf
    with pytest.raises(ValueError, match="infinity"):
        fitted.transform(X)


@pytest.mark.filterwarnings("ignore::tricalib.exceptions.CalibrationWarning")
def test_a_search_over_a_pipeline():
    study = make_eem(shape=(45, 15), random_state=0)
    X, whole, flank = labelled(study.X), (340, 520), (320, 350)
    pipeline = make_pipeline(Crop(), ScatterRemoval(), SecondOrderCalibrator())
    grid = {"crop__mode1": [flank, whole]}
    search = GridSearchCV(pipeline.set_output(transform="pandas"), grid, cv=2, error_score="raise")
    search.fit(X[:8], study.concentrations)
    assert search.best_params_ == {"crop__mode1": whole}
    assert_allclose(search.predict(X[8:]), study.true_concentrations, atol=0.02)


def test_crop_by_value_includes_both_limits_on_either_direction_of_axis():
    X, time = np.arange(40.0).reshape(1, 10, 4), np.arange(10) * 0.1
    crop = Crop((0.3, 0.7), (None, 260), axes=(time, [280, 270, 260, 250]))
    assert_array_equal(crop.fit_transform(X), X[:, 3:8, 2:])
    assert_array_equal(crop.axes_[1], [260, 250])
    assert_array_equal(Crop((2, -1), by="index").fit_transform(X), X[:, 2:-1])
    assert Crop((400, 450)).fit_transform(labelled(STUDY.X))["emission"][
        [0, -1]
    ].values.tolist() == [400, 450]


@pytest.mark.parametrize(
    ("crop", "message"),
    [
        (Crop((2, 5)), "by='index'"),
        (Crop((700, 800), axes=STUDY.axes), "runs from 320 to 540"),
        (Crop((5, 2), by="index"), "keeps nothing"),
        (Crop((0.5, 2), by="index"), "pair of integers"),
        (Crop(400, axes=STUDY.axes), "pair of numbers"),
        (Crop((400, 450), axes=STUDY.axes[::-1]), "15 coordinates for mode 1"),
        (Crop((400, 450), axes=(0 * EMISSION, None)), "rise or fall"),
    ],
)
def test_crop_refusals(crop, message):
    with pytest.raises(ValueError, match=message):
        crop.fit(STUDY.X)


def test_axes_that_contradict_the_labels_are_refused():
    with pytest.raises(ValueError, match="disagrees"):
        Crop(axes=(EMISSION + 5, None)).fit(labelled(STUDY.X))


def test_the_blank_standards_are_averaged():
    blank = np.random.default_rng(0).random((45, 15))
    standards = np.concatenate([[0.9 * blank, 1.1 * blank], STUDY.standards + blank])
    y = np.r_[np.zeros((2, 2)), STUDY.concentrations]
    found = BlankSubtraction().fit(standards, y).transform(STUDY.unknowns + blank)
    assert_allclose(found, STUDY.unknowns, atol=1e-12)
    with pytest.raises(ValueError, match="no blank"):
        BlankSubtraction().fit(standards[2:], y[2:])


def test_blanks_are_matched_by_name_when_stored_and_by_position_when_passed():
    blanks = np.ones((3, 45, 15)) * np.array([1, 2, 3])[:, None, None]
    stored = BlankSubtraction(labelled(blanks, "abc"))
    assert_allclose(stored.fit_transform(labelled(blanks[[2, 0]], "ca")), 0)
    assert_allclose(BlankSubtraction().fit_transform(blanks, blank=blanks), 0)
    with pytest.raises(ValueError, match="0 entries for sample 'z'"):
        stored.transform(labelled(blanks[:1], "z"))
    with pytest.raises(ValueError, match="without names"):
        BlankSubtraction(blanks).fit_transform(blanks)
    with pytest.raises(ValueError, match="2 entries for 3 samples"):
        stored.transform(blanks, blank=blanks[:2])


def test_a_labelled_blank_follows_a_crop():
    blank = np.outer(EMISSION, EXCITATION)
    X = labelled(STUDY.X + blank)
    found = make_pipeline(Crop((400, 450)), BlankSubtraction(labelled(blank))).fit_transform(X)
    assert_allclose(found, STUDY.X[:, 16:27], atol=1e-9)
    with pytest.raises(ValueError, match="before cropping"):
        make_pipeline(Crop((400, 450)), BlankSubtraction(blank)).fit_transform(X)
    with pytest.raises(ValueError, match="transposed"):
        BlankSubtraction(labelled(blank).T).fit_transform(X)
    with pytest.raises(ValueError, match="Crop to what it covers"):
        BlankSubtraction(labelled(blank)[5:]).fit_transform(X)


def run_at(times):
    values = np.outer(np.exp(-0.5 * ((times - 0.5) / 0.08) ** 2), [1, 2, 3])
    return xr.DataArray(values, {"time": times, "nm": [250, 260, 270]}, ("time", "nm"))


@given(st.integers(40, 200), st.floats(-0.03, 0.03))
def test_runs_on_other_times_come_to_one_grid(length, start):
    runs = [run_at(np.linspace(0, 1, 51)), run_at(start + np.linspace(0, 1, length)).T]
    X = to_common_grid(runs)
    assert X["time"].min() >= start - 1e-4 and X["time"].max() <= 1 + start + 1e-4
    assert_allclose(X, [run_at(X["time"].values)] * 2, atol=1e-3)
    assert_array_equal(to_common_grid(runs[1:], grid=X)[0], X[1])


def test_plain_runs_are_cut_to_the_shortest():
    run = STUDY.X[0]
    assert_array_equal(to_common_grid([run, run[:-2]]), [run[:-2]] * 2)
    with pytest.warns(TricalibWarning, match="drops 50%"):
        to_common_grid([run, run[:23]])
    with pytest.raises(ValueError, match="no coordinates in mode 2"):
        to_common_grid([run, run[:, 1:]])
    with pytest.raises(ValueError, match="share no range"):
        to_common_grid([run_at(np.linspace(0, 1, 9)), run_at(np.linspace(60, 120, 9))])


def test_a_blank_in_a_data_frame_is_matched_by_its_labels():
    X = labelled(STUDY.standards)
    assert_allclose(BlankSubtraction(X[0, ::-1].to_pandas()).fit_transform(X)[0], 0)


def test_samples_last_are_refused():
    with pytest.raises(ValueError, match="samples must come first"):
        Crop((340, 500)).fit(labelled(STUDY.standards).transpose(..., "sample"))
