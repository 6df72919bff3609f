"""Classes of links that travellers may prefer or shun, made from whatever attributes the network has."""

import numpy as np
import polars as pl

_MOST_VALUES = 12  # of a column: numbers with more are cut at their quartiles, and rarer texts left out
_LEAST_SHARE = 0.005  # of the network's length


def road_classes(attributes: pl.DataFrame, length: np.ndarray) -> np.ndarray:
    """(links, classes): whether each link is in each. They overlap, and most will prove not to matter."""
    classes = [np.zeros((len(length), 0), bool)]
    for column in attributes:
        if column.dtype.is_numeric() and column.n_unique() > _MOST_VALUES:
            classes.append(_above_quartiles(column.cast(pl.Float64).to_numpy(), length))
        elif not column.dtype.is_nested():
            code = column.cast(pl.String).rank("dense").fill_null(0).to_numpy()
            commonest = np.argsort(-np.bincount(code, length), kind="stable")[:_MOST_VALUES]
            classes.append(code[:, None] == commonest)
    shares = [length @ own / length.sum() for own in classes]
    return np.hstack(
        [own[:, abs(s - 0.5) < 0.5 - _LEAST_SHARE] for own, s in zip(classes, shares, strict=True)]
    )


def _above_quartiles(values: np.ndarray, length: np.ndarray) -> np.ndarray:
    """What grows with a link's length, as its time does, is taken for a metre."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    with np.errstate(all="ignore"):
        if np.corrcoef(values, length)[0, 1] > 0.5:
            values = values / np.maximum(length, 1e-9)
    return values[:, None] > 1.01 * np.quantile(values, [0.25, 0.5, 0.75])
