"""Seeded random numbers, in independent streams so that pieces can be drawn in any order."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray


def stream(*key: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(key)))


def normals(rng: np.random.Generator, *shape: int) -> NDArray[np.float32]:
    """Standard normals by Box and Muller's transform.

    The study needs 30 billion, and NumPy's vectorised log, sin and cos give them more than
    twice as fast as its own sampler. Single precision cuts the tails at 5.8 (1 draw in 1e8).
    """
    size = math.prod(shape)
    pairs = rng.random((2, (size + 1) // 2), dtype=np.float32)
    radius = np.sqrt(np.float32(-2) * np.log(np.float32(1) - pairs[0]))
    angle = pairs[1] * np.float32(2 * np.pi)
    np.multiply(radius, np.cos(angle), out=pairs[0])
    np.multiply(radius, np.sin(angle), out=pairs[1])
    return pairs.ravel()[:size].reshape(shape)
