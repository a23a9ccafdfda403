"""What the tables' profiles know of each column, as terms ask for it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np

from spark_daccox.arrays import Floats
from spark_daccox.data.daily import Daily
from spark_daccox.data.reading import Input
from spark_daccox.terms.expression import ConstantDays, Derived
from spark_daccox.terms.term import Spread, Summary
from spark_daccox.terms.vocabulary import Vocabulary

_TRIALS = 256  # values at which a daily function is tried, to find its range


class ProfileSummaries:
    def __init__(
        self,
        vocabularies: Mapping[str, Vocabulary],
        derived: Mapping[str, Derived],
        source: Input,
        daily: Daily | None = None,
    ) -> None:
        self.derived, self.n = derived, max(source.profile.n_rows, 1)
        self.numbers = _numbers(source, source.parsing.roles.covariates)
        self.daily = _numbers(daily.source, daily.names) if daily else {}
        self.rows: Counter[tuple[str, str]] = Counter()
        for column, known in vocabularies.items():
            counts = source.profile.tally_of(column, known.is_factor).counts
            for place, count in zip(known.places(list(counts)), counts.values(), strict=True):
                if place >= 0:
                    self.rows[column, known.labels[place]] += count

    def of_numbers(self, column: str) -> Summary:
        return self.numbers[column]

    def of_label(self, column: str, label: str) -> Summary:
        return Summary(self.rows[column, label] / self.n, 1.0, True)

    def of_daily(self, column: str) -> Summary:
        """A function is taken at its columns' means, and tried over their ranges."""
        if column not in self.derived:
            return self.daily[column]
        expression = self.derived[column].expression
        trials: dict[str, Floats] = {}
        for name in expression.columns:
            known, shares = self.daily[name], np.random.default_rng(len(trials)).random(_TRIALS)
            trials[name] = np.r_[known.mean, known.low + known.span * shares]
        values = expression.values(ConstantDays(trials))
        values = values[np.abs(values) < 1e100]
        if not len(values):
            return Summary(0.0, 1.0, False)
        return Summary(values[0], float(np.ptp(values)) or 1.0, False, values.min())

    def spreads(self) -> dict[str, Spread]:
        """Of the tables' own columns that are numbers, and not constant."""
        return {
            name: Spread.of(
                float(s.low), float(s.mean), float(s.low + s.span), bool(s.is_indicator)
            )
            for name, s in (self.daily | self.numbers).items()
            if name not in self.derived and s.mean != s.low
        }


def _numbers(source: Input, names: tuple[str, ...]) -> dict[str, Summary]:
    found, summaries = source.profile, {}
    for i, name in enumerate(names):
        low, high = found.low[i], found.high[i]
        if high == low:  # so that it is centred to exactly zero
            summaries[name] = Summary(low, 1.0, False, low)
        elif name not in found.levels:
            mean = found.total[i] / max(found.n_rows, 1)
            summaries[name] = Summary(mean, high - low, found.is_binary[i], low)
    return summaries
