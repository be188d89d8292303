"""Error estimates for each column."""

import numpy as np

from ibmsim.formula.evaluate import Floats


def relative_errors(gaps: Floats, rows: Floats) -> Floats:
    """The largest gap in each column, as a share of the column's largest value. Empty cells do not count."""
    gap, size = (np.nan_to_num(np.abs(table)).max(axis=0, initial=0) for table in (gaps, rows))
    return gap / np.where(size > 0, size, np.inf)
