from tests.contract import DecompositionContract
from tricalib import GRCM


class TestGRCM(DecompositionContract):
    estimator = GRCM(n_components=2)
