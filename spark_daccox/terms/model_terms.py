"""All the terms of a model."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from spark_daccox.arrays import Bools, Floats
from spark_daccox.cached import cached_property
from spark_daccox.terms.columns import Column, Ones, ParsedColumns, Values
from spark_daccox.terms.expression import Derived, inputs_of
from spark_daccox.terms.splines import Basis
from spark_daccox.terms.term import BasisColumn, DailyLevel, Level, Spread, Term
from spark_daccox.terms.varying import Varying
from spark_daccox.terms.vocabulary import Vocabulary


@dataclass(frozen=True)
class Terms:
    """In the order of the coefficients."""

    terms: tuple[Term, ...]
    vocabularies: Mapping[str, Vocabulary]  # by column
    derived: Mapping[str, Derived] = field(default_factory=dict)  # also a formula's time or strata
    spreads: Mapping[str, Spread] = field(default_factory=dict)  # by input column

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def names(self) -> list[str]:
        return [term.name for term in self]

    @property
    def static(self) -> list[Term]:
        return [term for term in self if not term.varies]

    @cached_property
    def varies(self) -> Bools:
        """The terms that change during a row's follow-up."""
        return np.array([term.varies for term in self], bool)

    @cached_property
    def varying(self) -> Varying:
        return Varying(tuple(itertools.compress(self, self.varies)))

    @property
    def bases(self) -> dict[str, Basis]:
        """Each spline's knots, by its name."""
        return {p.spline: p.basis for t in self for p in t.parts if isinstance(p, BasisColumn)}

    def reference(self, term: Term) -> str | None:
        """The level that a factor's term is compared with."""
        if isinstance(term, DailyLevel):
            return term.reference
        return self.vocabularies[term.column].labels[0] if isinstance(term, Level) else None

    def inputs(self, term: Term) -> list[str]:
        """The tables' own columns that a term reads."""
        return inputs_of(term.columns, self.derived)

    @property
    def factors(self) -> list[str]:
        return [column for column, known in self.vocabularies.items() if known.is_factor]

    @property
    def columns(self) -> list[str]:
        """Those of the main table that are read, or derived from it."""
        used = [part.column for term in self for part in term.parts if not part.varies]
        return list(dict.fromkeys([*used, *self.factors]))

    @property
    def daily_columns(self) -> list[str]:
        """Those of the exposure table that are read."""
        return inputs_of(
            (p.column for term in self for p in term.parts if p.is_daily), self.derived
        )

    def only(self, keep: Bools) -> Terms:
        """A factor stays even with no term, so that a level that it never had is still noticed."""
        terms = tuple(itertools.compress(self, keep))
        read = Terms(terms, self.vocabularies).columns
        kept = {column: known for column, known in self.vocabularies.items() if column in read}
        return replace(self, terms=terms, vocabularies=kept)

    def renamed(self, spelling: Callable[[str], str]) -> Terms:
        """For a main table that spells the columns' names in another way."""
        names = {column: spelling(column) for column in self.columns}
        terms = tuple(term.renamed(names.__getitem__) for term in self)
        vocabularies = {names[column]: known for column, known in self.vocabularies.items()}
        return replace(self, terms=terms, vocabularies=vocabularies)

    def parsed(self, columns: Mapping[str, Column], n_rows: int) -> ParsedColumns:
        return ParsedColumns(columns, self.vocabularies, n_rows)

    def values(self, columns: Mapping[str, Column], n_rows: int) -> Iterator[Values]:
        """Of each static term."""
        parsed = self.parsed(columns, n_rows)
        return (term.values(parsed) for term in self.static)

    def linear_predictor(self, columns: Mapping[str, Column], beta: Floats, n_rows: int) -> Floats:
        """x'β over the static terms, not centred."""
        eta = np.zeros(n_rows)
        for values, coef in zip(self.values(columns, n_rows), beta[~self.varies], strict=True):
            if isinstance(values, Ones):
                eta[values.rows] += coef
            else:
                eta += np.multiply(values, coef, dtype=np.float64)
        return eta
