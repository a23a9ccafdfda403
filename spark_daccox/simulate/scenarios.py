"""The paper's scenarios I to IV: equicorrelated normal covariates and Weibull times."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from spark_daccox import limits
from spark_daccox.arrays import Bools, Floats, Ints
from spark_daccox.errors import DataError

# The leading coefficients; the rest are zero. IV has them once static and once time-dependent.
EFFECTS = {
    "I": [0.8] * 3 + [0.4] * 3 + [0.2] * 3,
    "II": [0.4] * 4 + [0.2] * 4 + [0.1] * 4 + [0.05] * 4,
    "III": [1.0, 0.5] + [0.2] * 2 + [0.1] * 2 + [0.05] * 2 + [0.035] * 3,
    "IV": [0.08] * 3 + [0.04] * 3 + [0.02] * 3,
}
PERIODS = 4  # of IV, each of length 1; follow-up ends with the last


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows in order of subject. Only scenario IV has a start and several rows per subject."""

    subject: Ints  # counted from 0
    start: Floats | None
    time: Floats
    event: Bools
    x: Floats  # (rows, p)


@dataclass(frozen=True)
class Scenario:
    name: str
    p: int
    correlation: float

    def __post_init__(self) -> None:
        least = len(EFFECTS[self.name]) * (2 if self.name == "IV" else 1)
        if self.p < least:
            raise DataError(
                f"Scenario {self.name} has {least} nonzero effects, so --p {self.p} is too few. "
                f"Give at least {least}."
            )
        if not 0 <= self.correlation < 1:
            raise DataError(f"Give a correlation from 0 to below 1, not {self.correlation}.")

    @property
    def n_static(self) -> int:
        return self.p // 2 if self.name == "IV" else self.p

    @property
    def terms(self) -> list[str]:
        return [f"x{j + 1}" for j in range(self.p)]

    @property
    def beta(self) -> Floats:
        effects = EFFECTS[self.name]
        beta = np.zeros(self.p)
        for first in (0, self.n_static) if self.name == "IV" else (0,):
            beta[first : first + len(effects)] = effects
        return beta

    def draw(self, rng: np.random.Generator, subjects: int) -> Sample:
        shared = math.sqrt(self.correlation) * rng.standard_normal(subjects)
        static = self._covariates(rng, shared, self.n_static)
        if self.name == "IV":
            return self._draw_periods(rng, shared, static)
        # The cumulative hazard is 0.5 t^2 exp(x'beta).
        failure = np.sqrt(rng.standard_exponential(subjects) / (0.5 * np.exp(self._score(static))))
        censoring = rng.exponential(math.exp(-0.5), subjects)
        time = np.minimum(failure, censoring)
        return Sample(np.arange(subjects), None, time, failure <= censoring, static)

    def piece_sizes(self, subjects: int) -> list[int]:
        size = max(1, limits.SIMULATED_CELLS // (self.p * (PERIODS if self.name == "IV" else 1)))
        return [min(size, subjects - first) for first in range(0, subjects, size)]

    def piece(self, subjects: int, seed: int, index: int) -> pa.Table:
        sizes = self.piece_sizes(subjects)
        sample = self.draw(stream(seed, index), sizes[index])
        columns: dict[str, NDArray] = {"id": sample.subject + 1 + index * sizes[0]}
        if sample.start is not None:
            columns["start"] = sample.start
        columns |= {"time": sample.time, "event": sample.event.astype(np.int8)}
        by_column = np.ascontiguousarray(sample.x.T)
        return pa.table(columns | dict(zip(self.terms, by_column, strict=True)))

    def frame(self, subjects: int, seed: int = 0) -> pd.DataFrame:
        """In memory, the rows that `daccox simulate` writes."""
        pieces = range(len(self.piece_sizes(subjects)))
        return pa.concat_tables([self.piece(subjects, seed, i) for i in pieces]).to_pandas()

    def _covariates(self, rng: np.random.Generator, shared: Floats, p: int) -> Floats:
        x = np.multiply(normals(rng, len(shared), p), math.sqrt(1 - self.correlation), dtype=float)
        x += shared[:, None]
        return x

    def _score(self, x: Floats) -> Floats:
        effects = EFFECTS[self.name]
        return np.einsum("ij,j->i", x[:, : len(effects)], effects)

    def _draw_periods(self, rng: np.random.Generator, shared: Floats, static: Floats) -> Sample:
        subjects, n_active = len(shared), len(EFFECTS["IV"])
        active = self._covariates(rng, np.repeat(shared, PERIODS), n_active)
        rate = 0.05 * np.exp(
            self._score(static)[:, None] + self._score(active).reshape(-1, PERIODS)
        )
        # From s to t within a period, the hazard adds up to rate (t^2 - s^2).
        starts = np.arange(PERIODS, dtype=np.float64)
        within = rate * (2 * starts + 1)
        left = rng.standard_exponential(subjects)[:, None] - (within.cumsum(axis=1) - within)
        reached = left > 0
        subject, period = np.nonzero(reached)
        start = starts[period]
        event = (left <= within)[reached]
        time = np.where(event, np.sqrt(start**2 + (left / rate)[reached]), start + 1)
        n_idle = self.p - self.n_static - n_active
        idle = self._covariates(rng, shared[subject], n_idle)
        x = np.hstack([static[subject], active[reached.ravel()], idle])
        return Sample(subject, start, time, event, x)


def scenario(name: str, p: int | None = None, correlation: float | None = None) -> Scenario:
    """A scenario with the paper's first p, and its middle correlation, unless they are given."""
    if p is None:
        p = 100 if name == "IV" else 50
    return Scenario(name, p, 0.5 if correlation is None else correlation)


def stream(*key: int) -> np.random.Generator:
    """Streams are independent, so that pieces can be drawn in any order."""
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
