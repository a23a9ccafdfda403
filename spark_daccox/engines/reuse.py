"""Work that several models of the same rows need is done once, and its arrays are held once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

Made = dict[Hashable, tuple[Any, object]]  # each result, and what it was made from
_made: ContextVar[Made | None] = ContextVar("made", default=None)


@contextmanager
def reusing(made: Made) -> Iterator[None]:
    """Meanwhile, `reused` keeps its results in `made`. All its callers work on the same rows."""
    token = _made.set(made)
    try:
        yield
    finally:
        _made.reset(token)


def reused(make: Callable[[], T], *inputs: object) -> T:
    """What `make` gives, or what it gave for these inputs before. Nobody may change the result.

    Text, numbers, slices and vectors are compared by value, and other objects by identity.
    """
    made = _made.get()
    if made is None:
        return make()
    key = make.__code__, _key(inputs)
    if key not in made:
        made[key] = (make(), inputs)  # while the inputs live, nothing else has their identity
    return made[key][0]


def _key(value: object) -> Hashable:
    if isinstance(value, (tuple, list)):
        return tuple(map(_key, value))
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return value.dtype.str, value.tobytes()
    if isinstance(value, slice):
        return slice, value.start, value.stop, value.step
    if value is None or isinstance(value, (str, bytes, int, float, frozenset)):
        return value
    return object, id(value)
