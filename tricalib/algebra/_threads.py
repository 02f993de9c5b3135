"""Control of the BLAS threads, which slow small problems down."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# Below this many cells, waking a second thread costs more than it saves.
_SMALL = 20_000_000


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_threads(n_cells: int = 0) -> AbstractContextManager[Any]:
    """A context that holds BLAS to one thread unless the array of ``n_cells`` is large."""
    if n_cells >= _SMALL or all(pool.num_threads == 1 for pool in _controller().lib_controllers):
        return nullcontext()
    return _controller().limit(limits=1)
