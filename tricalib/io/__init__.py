"""Instrument exports and sample sheets, read into labelled arrays."""

from tricalib.io._problems import ReadError, ReadWarning
from tricalib.io._sample import read_sample
from tricalib.io._study import MeasuredStudy, read_study

__all__ = ["MeasuredStudy", "ReadError", "ReadWarning", "read_sample", "read_study"]
