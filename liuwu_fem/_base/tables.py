"""A history as a table of pandas, which need not be installed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from .arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame


def data_frame(history: Mapping[str, Array]) -> "DataFrame":
    try:
        from pandas import DataFrame
    except ImportError:
        raise ImportError(
            "a table needs pandas. Install it, or use `history`, with an array for each column."
        ) from None
    table = DataFrame(dict(history))
    counts = [name for name in ("step", "nodes") if name in table and table[name].notna().all()]
    return table.astype(dict.fromkeys(counts, "int64"))
