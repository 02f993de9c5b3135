"""The two chemical models of Kiers and Smilde (1998), for any number of compounds."""

from collections.abc import Callable

import numpy as np

from tricalib._typing import Array
from tricalib.decomposition._tucker._structure import TuckerStructure


def _shared_end_product(n_compounds: int) -> Array:
    """Equations 5. Mode 1 has two profiles a compound; spectrum 1 is the end product's."""
    core = np.zeros((n_compounds, 2 * n_compounds, n_compounds + 1))
    for compound in range(n_compounds):
        core[compound, 2 * compound, compound + (compound > 0)] = 1
        core[compound, 2 * compound + 1, 1] = 1
    return core


def _acid_base(n_compounds: int) -> Array:
    """Equations 17. Profile 0 is the total, of which one form takes what the other leaves."""
    core = np.zeros((n_compounds, n_compounds + 1, 2 * n_compounds))
    for compound in range(n_compounds):
        core[compound, 0, 2 * compound] = 1
        core[compound, compound + 1, 2 * compound : 2 * compound + 2] = -1, 1
    return core


PRESETS: dict[str, Callable[[int], Array]] = {
    "shared_end_product": _shared_end_product,
    "acid_base": _acid_base,
}


def check_structure(structure: object) -> None:
    if not isinstance(structure, TuckerStructure) and not (
        isinstance(structure, str) and structure in PRESETS
    ):
        given = repr(structure) if isinstance(structure, str) else type(structure).__name__
        raise ValueError(
            f"structure must be a TuckerStructure or one of {', '.join(map(repr, PRESETS))}; got "
            f"{given}. Wrap a core pattern as TuckerStructure(core)."
        )


def preset(name: str, n_analytes: int, n_interferents: int) -> TuckerStructure:
    """A preset for one pure standard of each analyte, followed by one unknown."""
    samples = np.eye(n_analytes + 1, n_analytes + n_interferents)
    samples[-1] = [np.nan] * n_analytes + [1] * n_interferents
    core = PRESETS[name](n_analytes + n_interferents)
    return TuckerStructure(core, samples, non_negative={"samples": np.isnan(samples[-1])})
