"""The program's entry."""

import argparse
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    parser = argparse.ArgumentParser(prog="tricalib")
    parser.add_argument("command", choices=["demo"])
    parser.parse_args(argv)
    from tricalib import SecondOrderCalibrator
    from tricalib.datasets import make_hplc_dad

    study = make_hplc_dad(2, 1, random_state=0)
    found = (
        SecondOrderCalibrator().fit(study.standards, study.concentrations).predict(study.unknowns)
    )
    print("unknown  analyte   found    true")
    for row, pairs in enumerate(zip(found, study.true_concentrations, strict=True)):
        for analyte, (value, true) in enumerate(zip(*pairs, strict=True)):
            print(f"{row:7}  {analyte:7}  {value:6.4f}  {true:6.4f}")
    return 0
