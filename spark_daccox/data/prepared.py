"""A table that has been read and checked, with its terms and its split settled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypedDict

import numpy as np

from spark_daccox import limits
from spark_daccox.arrays import Bools, Floats
from spark_daccox.cox.rows import Ties, day_of
from spark_daccox.data.blocks import RowCounts
from spark_daccox.data.censoring import CensoringGroups, censoring_curves, censoring_groups
from spark_daccox.data.choosing import ProfileSummaries
from spark_daccox.data.chunk import Chunk
from spark_daccox.data.daily import Daily
from spark_daccox.data.design_spec import DesignSpec, wants_compiled
from spark_daccox.data.exposures import MOST_DAYS, Window
from spark_daccox.data.histogram import Histogram
from spark_daccox.data.numbering import RowNumbers, row_numbers, sort_keys
from spark_daccox.data.placement import Split, Timeline, default_count, pieces_of
from spark_daccox.data.reading import Input
from spark_daccox.data.subjects import SubjectCounts
from spark_daccox.engines.base import Dataset
from spark_daccox.errors import DataError
from spark_daccox.method.newton import TermRanges
from spark_daccox.options import MOST_SUBSETS, Options
from spark_daccox.phrases import LEAST, plural
from spark_daccox.terms.columns import sorted_levels
from spark_daccox.terms.formula import MOST_TERMS
from spark_daccox.terms.model_terms import Terms

WIDE = 2048  # terms


class Counts(TypedDict):
    """A count may be text, such as "<11", once small counts have been hidden."""

    n_rows: int | str
    n_subjects: int | str
    n_events: int | str
    n_dropped: int | str
    dropped: dict[str, int | str]  # by column or reason
    n_missing_days: int | str


def _numbered(numbers: RowNumbers, chunk: Chunk) -> Chunk:
    """With no id, folds go by these."""
    subject = np.asarray(numbers.get(chunk.origin, ()), np.uint64)
    return replace(chunk, follow=replace(chunk.follow, subject=subject))


@dataclass(frozen=True, eq=False)
class Prepared:
    options: Options
    source: Input
    subjects: SubjectCounts
    terms: Terms  # named as the input spells them
    daily: Daily | None
    censoring: CensoringGroups | None = None  # for Fine and Gray's model
    iqrs: Mapping[str, float] = field(default_factory=dict)  # of the columns that `per` names

    def with_censoring(self, is_exposure: Bools) -> Prepared:
        if not self.options.fine_gray:
            return self
        exposures = self.terms.only(is_exposure & (self.options.censoring_by is None))
        return replace(self, censoring=censoring_groups(self.source, exposures))

    @property
    def frequency(self) -> float | None:
        """The people in a weight of 1, if Fine and Gray's model is of counted rows."""
        options, found = self.options, self.source.profile
        are_counts = found.whole_weights and found.weight > found.n_rows
        is_asked = options.fine_gray and not (options.robust or options.cluster)
        return self.design_spec.mean_weight if is_asked and are_counts else None

    @cached_property
    def chunks(self) -> Dataset[Chunk]:
        chunks, options = (self.censoring or self.source).chunks, self.options
        if not options.shrinks or options.strength or options.id or options.cluster:
            return chunks
        sizes = {origin: found[0] for origin, found in self.source.profile.chunks.items()}
        return chunks.map(partial(_numbered, row_numbers(sizes, chunks.map(sort_keys))))

    @cached_property
    def summaries(self) -> ProfileSummaries:
        return ProfileSummaries(
            self.terms.vocabularies, self.terms.derived, self.source, self.daily
        )

    @cached_property
    def design_spec(self) -> DesignSpec:
        found = self.source.profile
        spec = DesignSpec.of(self.terms, self.summaries, found)
        if n_varying := len(self.terms.varying):
            cells = 3 * self._n_days * n_varying  # NumPy copies them in every pass
        else:  # only the single update of dense rows is compiled
            cells = found.n_rows * len(self.terms) * (found.event_times is None)
        ones, n_fits = found.n_rows * spec.ones_a_row, self.source.engine.n_fits
        return replace(spec, compiled=wants_compiled(n_fits * ones, n_fits * cells))

    @cached_property
    def timeline(self) -> Timeline:
        found = self.source.profile
        ties = Ties(self.options.ties == "efron", found.tolerance)
        if self.censoring:
            curves = censoring_curves(self.source, self.censoring, ties.tolerance)
            ties = replace(ties, uncensored=curves, frequency=self.frequency)
        varying = self.terms.varying
        timeline = Timeline.of(found, self.subjects, ties, bool(len(varying)))
        return replace(timeline, cuts=varying.cuts) if varying.has_only_periods else timeline

    @cached_property
    def window(self) -> Window:
        found = self.source.profile
        first, last = day_of(np.array([found.first_event, found.last_event]))
        if self.daily and last > MOST_DAYS:
            raise DataError(
                f"With --daily, time is in days, but column {self.options.time!r} has an event at "
                f"{found.last_event:g}; the limit is {MOST_DAYS:,}. Convert it to days."
            )
        times = found.event_times
        whole = times is not None and bool(np.allclose(times, np.round(times), 1e-8, 0))
        if self.daily and len(self.terms.varying.cuts) and not whole:
            raise DataError(
                f"With --daily, period() needs times in whole days, and column "
                f"{self.options.time!r} has others. Round them up, or leave out period()."
            )
        return Window(int(first), int(last), whole)

    @property
    def mean(self) -> Floats:
        spec = self.design_spec
        return spec.by_term(spec.mean, [term.mean for term in spec.varying])

    @property
    def centre(self) -> Floats:
        spec = self.design_spec
        return spec.by_term(spec.centre, [term.mean for term in spec.varying])

    @property
    def ranges(self) -> TermRanges:
        spec = self.design_spec
        span = spec.by_term(spec.span, [term.span for term in spec.varying])
        is_indicator = spec.by_term(spec.is_indicator, [t.is_indicator for t in spec.varying])
        return TermRanges(span, is_indicator, np.zeros(len(span)))

    @property
    def _n_days(self) -> float:
        """Or periods."""
        found, varying = self.source.profile, self.terms.varying
        if varying.has_only_periods:
            return found.n_rows * (len(varying.cuts) + 1.0)
        return min(found.follow_up + found.n_rows, found.n_rows * (self.window.last + 1.0))

    @property
    def n_bytes(self) -> float:
        """Of the encoded rows."""
        n_varying = len(self.terms.varying)
        daily = self._n_days * (8 * n_varying + 4) if n_varying else 0
        return self.source.profile.n_rows * self.design_spec.row_bytes + daily

    @property
    def is_wide(self) -> bool:
        """Whether the terms × terms matrices take much of a task's memory."""
        return len(self.terms) > WIDE

    @cached_property
    def subset_levels(self) -> list[str] | None:
        tally = self.source.profile.tallies.get("subset")
        if tally is not None and tally.is_full:
            raise DataError(
                f"Column {self.options.subset_column!r} has over {MOST_SUBSETS:,} values, too "
                "many for --subset-column. Use --subsets, or --strata for matched sets."
            )
        return None if tally is None else sorted_levels(list(tally.counts))

    @cached_property
    def n_subsets(self) -> int:
        if self.subset_levels is not None:
            return len(self.subset_levels)
        found, n_subjects = self.source.profile, self.subjects.n_subjects
        if self.options.subsets is not None:
            if self.options.subsets > n_subjects:
                raise DataError(
                    f"--subsets {self.options.subsets:,} is more than the "
                    f"{plural(n_subjects, 'subject')}. Lower it, or leave it out."
                )
            return self.options.subsets
        # A pass also holds the risk sets' means: a few rows of all terms for each event time.
        n_times = found.n_events
        if found.event_times is not None:
            n_blocks = n_subjects / limits.SUBSET_SUBJECTS + 1
            n_times = min(n_times, int(len(found.event_times) * self.subjects.n_strata * n_blocks))
        n_bytes = max(
            self.n_bytes, 16 * n_times * len(self.terms) * (len(self.terms) <= MOST_TERMS)
        )
        return default_count(n_subjects, n_bytes * (2 if self.is_wide else 1))

    @cached_property
    def split(self) -> Split:
        strata, sizes = self.subjects.large_strata()
        count = self.n_subsets
        return Split.of(count, self.options.seed, strata, sizes, pieces_of(sizes, count))

    @property
    def splits_risk_sets(self) -> bool:
        options = self.options
        if options.risk_sets == "full" or self.n_subsets == 1:
            return False
        return bool(options.subset_column or not options.strata or (self.split.n_pieces > 1).any())

    def histograms(self) -> dict[str, Histogram]:
        n, least, found = self.subjects.n_subjects, LEAST * self.options.hide_small_counts, {}
        for source in [self.daily.source, self.source] if self.daily else [self.source]:
            for name, grid in source.profile.grids.items():
                spread = self.terms.spreads.get(name)
                if spread and not spread.is_binary and (one := grid.histogram(n, least)):
                    found[name] = one
        return found

    def counts(self, row_counts: RowCounts) -> Counts:
        found, roles = self.source.profile, self.source.parsing.roles
        when = "its day, or on any referent day" if roles.are_cases else "any day"
        lost = {f"no exposure on {when}": row_counts.lost_rows} if row_counts.lost_rows else {}
        return {
            "n_rows": row_counts.rows,
            "n_subjects": self.subjects.n_subjects if roles.id and roles.start else row_counts.rows,
            "n_events": row_counts.events,
            "n_dropped": found.n_dropped + row_counts.lost_rows,
            "dropped": {**found.findings.dropped, **lost},
            "n_missing_days": row_counts.lost_days,
        }
