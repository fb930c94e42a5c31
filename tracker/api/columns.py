"""Estimates as NumPy columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tracker.api.inputs import Data, estimates_in
from tracker.formats.write.columns import TABLE, Column
from tracker.formats.write.located import fix_table
from tracker.messages import Estimate


def to_columns(estimates: Data) -> dict[str, NDArray[Any]]:
    """One array for each column of the CSV, which `pandas.DataFrame` and `polars.DataFrame` accept.

    `utc` is a `datetime64`. What an estimate lacks is NaN, NaT or empty text. The fixes of `locate` add the
    columns of their group and mode.
    """
    found = list(estimates_in(estimates))
    labels = dict.fromkeys(label for one in found for label in one.group or ())
    table = fix_table(list(labels)) if any(one.mode for one in found) else TABLE
    return {column.name: _array(column, found) for column in table}


def _array(column: Column, estimates: Sequence[Estimate]) -> NDArray[Any]:
    values = list(map(column.value, estimates))
    if column.name == "utc":
        return np.array([text.removesuffix("Z") if text else "NaT" for text in values], "datetime64[ms]")
    return np.array([value or "" for value in values] if column.kind is str else values, column.kind)
