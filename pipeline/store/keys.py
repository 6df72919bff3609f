"""Keys of stages: a digest of everything that a stage's result depends on."""

import dataclasses
import hashlib
import json
import pickle
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

# Part of every stage's key. Raise it when a change to the code changes what a stage stores.
REVISION = 4


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, default=_plain).encode()).hexdigest()[:20]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return dict(value)
    if isinstance(value, Path):
        return value.name  # its content is hashed apart, and its folder may move
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return [
            value.dtype.str,
            value.shape,
            hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest(),
        ]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return table_digest(value)


def table_digest(table: Any) -> str:
    """A Polars, Arrow or pandas table. Equal ones laid out differently may differ: that costs a rerun."""
    return hashlib.sha256(pickle.dumps(table)).hexdigest()
