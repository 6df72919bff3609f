"""Classes of links that travellers may prefer or shun, made from whatever attributes the network has."""

from itertools import islice

import numpy as np
import polars as pl

_MOST_VALUES = 12  # of a column: numbers with more are cut at their quartiles, and rarer texts left out
_MOST_CLASSES = 250
_LEAST_SHARE = 0.005  # of the network's length


def road_classes(attributes: pl.DataFrame, length: np.ndarray) -> np.ndarray:
    """(links, classes): whether each link is in each. They overlap, and most will prove not to matter."""
    classes = (own for column in attributes for own in _classes_of(column, length).T)
    useful = (own for own in classes if _LEAST_SHARE < length @ own / length.sum() < 1 - _LEAST_SHARE)
    return np.array(list(islice(useful, _MOST_CLASSES)), bool).reshape(-1, len(length)).T.copy()


def _classes_of(column: pl.Series, length: np.ndarray) -> np.ndarray:
    if column.dtype.is_numeric() and column.n_unique() > _MOST_VALUES:
        values = np.nan_to_num(column.cast(pl.Float64).to_numpy(), posinf=0, neginf=0)
        with np.errstate(all="ignore"):  # what grows with a link's length, as its time does, is for a metre
            if np.corrcoef(values, length)[0, 1] > 0.5:
                values = values / np.maximum(length, 1e-9)
        return values[:, None] > 1.01 * np.quantile(values, [0.25, 0.5, 0.75])  # by more than rounding
    if column.dtype.is_numeric() or column.dtype in (pl.String, pl.Boolean, pl.Categorical, pl.Enum):
        code = column.cast(pl.String).rank("dense").fill_null(0).to_numpy()
        return code[:, None] == np.argsort(-np.bincount(code, length), kind="stable")[:_MOST_VALUES]
    return np.zeros((len(length), 0), bool)
