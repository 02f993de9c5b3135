"""From resolved scores to concentrations and their uncertainty."""

from tricalib.calibration._analysis import Analysis
from tricalib.calibration._calibrator import SecondOrderCalibrator
from tricalib.calibration._flags import Flag
from tricalib.calibration._rafa import RAFA
from tricalib.calibration._readings import Components
from tricalib.calibration._uplsrbl import UPLSRBL

__all__ = ["RAFA", "UPLSRBL", "Analysis", "Components", "Flag", "SecondOrderCalibrator"]
