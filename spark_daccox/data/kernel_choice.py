"""Whether a fit is large enough to repay loading the compiled kernel."""

from __future__ import annotations

import os

from spark_daccox.errors import DataError

VARIABLE = "DACCOX_KERNEL"
_FEWEST_ONES = 6e6  # the loops then save about the second that loading them takes
_CELLS_A_ONE = 8  # of daily terms, or of dense ones when event times are many


def wants_compiled(n_ones: float, n_cells: float) -> bool:
    """By size alone, so that the same fit always rounds in the same way."""
    chosen = os.environ.get(VARIABLE, "").strip().lower()
    if chosen not in ("", "numpy", "compiled"):
        raise DataError(f"{VARIABLE} is {chosen!r}. Set it to numpy or compiled, or unset it.")
    if chosen:
        return chosen == "compiled"
    return n_ones + n_cells / _CELLS_A_ONE >= _FEWEST_ONES
