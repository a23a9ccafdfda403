"""Set up a shared frailty on the packed blocks, and keep what it finds."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from spark_daccox import limits
from spark_daccox.arrays import Floats
from spark_daccox.cox.block import Block
from spark_daccox.cox.frailty import GroupSums, group_sums, with_effects, with_group_terms
from spark_daccox.cox.likelihood import CoxStats
from spark_daccox.cox.rows import FollowUp
from spark_daccox.cox.sharing import with_points
from spark_daccox.data import groups
from spark_daccox.data.blocks import Blocks
from spark_daccox.data.describing import frequency
from spark_daccox.data.hashing import mix
from spark_daccox.data.packing import Packed
from spark_daccox.data.preparation import groups_may_be_patients
from spark_daccox.data.prepared import Prepared
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.baseline_errors import bins_for
from spark_daccox.fit.folds import scaled
from spark_daccox.method import dac, elastic_net
from spark_daccox.method.elastic_net import Problem, Shrunk
from spark_daccox.method.frailty import Profile
from spark_daccox.method.problem import DacFit, Plan, Subsets
from spark_daccox.method.random_effects import MOST_VARIANCE, ZERO, Law
from spark_daccox.terms.columns import Vocabulary
from spark_daccox.terms.frailty import FrailtyTerm, Groups

ESTIMATES, COUNTS = ["effect", "se"], ["subjects", "events"]
_SPANS = 256  # of time, over all the strata


@dataclass(frozen=True, eq=False)
class Frailty:
    """A fitted one."""

    column: str
    distribution: str
    variance: float
    is_estimated: bool
    are_patients: bool  # or may be. Their effects are then neither saved nor used to predict.
    table: pd.DataFrame | None  # ESTIMATES and COUNTS by group; None once patients' are left out

    @property
    def of_places(self) -> pd.DataFrame | None:
        """The table, if it may be saved or shown."""
        return None if self.are_patients else self.table

    def groups(self, causes: Sequence[Frailty | None]) -> Groups:
        """To predict with the effects of each cause. One that has no frailty has none."""
        assert self.table is not None
        effects = np.zeros((len(causes), len(self.table) + 1))
        for row, cause in zip(effects, causes, strict=True):
            row[:-1] = cause.table["effect"] if cause and cause.table is not None else 0
        term = FrailtyTerm(self.column, self.distribution, self.variance)
        return Groups(term, Vocabulary(tuple(self.table.index)), effects)

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        about = {name: value for name, value in vars(self).items() if name != "table"}
        if (table := self.of_places) is None:
            return about, {}
        labels = np.frombuffer(json.dumps(list(table.index)).encode(), np.uint8)
        values = {"estimates": table[ESTIMATES].to_numpy(), "counts": table[COUNTS].to_numpy()}
        return about, {"labels": labels, **values}

    @staticmethod
    def load(about: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Frailty:
        if not arrays:
            return Frailty(**about, table=None)
        index = pd.Index(json.loads(arrays["labels"].tobytes()), name=about["column"], dtype=object)
        columns = zip(
            ESTIMATES + COUNTS, [*arrays["estimates"].T, *arrays["counts"].T], strict=True
        )
        return Frailty(**about, table=pd.DataFrame(dict(columns), index))

    def described(self) -> str:
        law = "gamma" if self.distribution == "gamma" else "Gaussian"
        count = "" if self.of_places is None else f"{len(self.of_places):,} groups, "
        variance = f"variance {'' if self.is_estimated else 'fixed at '}{self.variance:.3g}"
        return f"a shared {law} frailty for {self.column} ({count}{variance})"


def refuse_robust(data: Prepared) -> None:
    """Where errors would be robust by default, the user must say that the frailty is enough."""
    roles, reason = data.source.parsing.roles, ""
    if data.options.cluster:
        reason = f"subjects with the same {data.options.cluster!r} share their daily exposures"
    elif not data.source.profile.whole_weights:
        reason = f"the weights in {roles.weights!r} are not whole"
    elif data.subjects.n_recurrent and roles.frailty != roles.id:
        reason = f"some subjects of {roles.id!r} have several events"
    if reason and data.options.robust is None:
        raise DataError(
            f"Errors should be robust, as {reason}, but a frailty's are model-based. Put "
            f"cluster({roles.frailty}) in the frailty's place, or give --no-robust to accept them."
        )


class FrailtyFit:
    """The passes and the state of one cause's frailty. Sums here are on the scale of people."""

    def __init__(self, packed: Packed, subsets: Subsets) -> None:
        data = packed.data
        assert data.terms.groups is not None
        self._packed, self._subsets, self._term = packed, subsets, data.terms.groups.term
        self._labels = data.terms.groups.known.labels
        bins = bins_for(data.timeline, None)
        count = partial(_counts, len(self._labels), bins.events if bins else lambda _: 0)
        self._counts, by_bin = packed.blocks.total(count, "counting groups")
        room = min(math.isqrt(limits.FRAILTY_PRODUCTS // len(self._labels)), _SPANS)
        self._spans = bins.joined(by_bin, 1, room, False) if bins else None
        self._profile: Profile
        self._errors: Floats = np.full(len(self._labels), np.nan)
        self._has_variance = False
        self.penalty = 0.0  # the effects' cost, which the method's log likelihood has had taken off

    def fit(self, plan: Plan) -> DacFit:
        """The variance is that of the fit of every term, and then stays."""
        subsets = self._subsets
        start = subsets.first_estimate
        start = (profile := self._start(start)).settle(subsets.ranges)

        def stats(beta: Floats, information: bool) -> CoxStats:
            return scaled(profile.exactly(beta, information), 1 / subsets.frequency)

        fit = dac.fit(lambda _: replace(subsets, stats=stats, first_estimate=start), plan)
        self.penalty = profile.law.cost(profile.effects_at(fit.full.estimate.beta))
        self._errors = profile.errors((fit.reported or fit).full.free)
        self._has_variance = True
        return fit

    def shrunk(self, problem: Problem, start: Floats) -> Shrunk:
        """At the problem's λ. With no full fit, the variance is estimated under that penalty."""
        profile = self._profile if self._has_variance else self._start(start)

        def refit(beta: Floats) -> Shrunk:
            return elastic_net.fit(
                lambda _, betas, information: [profile(betas[0], information)], problem, beta
            )

        if not self._has_variance:
            refit(start)
            start = profile.alternate(lambda beta, _: refit(beta), None, 1e-4)
        return refit(start)

    def at(self, coef: Floats, is_reported: bool) -> tuple[Frailty, Blocks]:
        """The effects that go with these coefficients, and the blocks with them as offsets."""
        variance, term = self._profile.law.variance, self._term
        effects, errors = self._profile.effects_at(coef), self._errors
        if variance <= ZERO:
            variance, effects, errors = 0.0, np.zeros(len(effects)), 0 * errors
        table = pd.DataFrame(
            {"effect": effects, "se": errors if is_reported else np.nan, **self._sizes},
            pd.Index(self._labels, name=term.column, dtype=object),
        )
        how = term.column, term.distribution, variance, term.variance is None
        blocks = self._packed.blocks.changed(partial(with_effects, effects))
        return Frailty(*how, self._are_patients, table), blocks

    def advise(self) -> None:
        name, variance = repr(self._term.column), self._profile.law.variance
        if self._term.variance is None and variance <= ZERO:
            warn(
                f"The frailty's variance is estimated at 0: the groups of {name} differ no more "
                "than chance, the terms and any strata explain. So every effect is 0."
            )
        elif self._term.variance is None and variance >= MOST_VARIANCE:
            warn(f"The frailty's variance reached its limit of {MOST_VARIANCE:g}. Check {name}.")
        if self._are_patients:
            is_id = self._term.column == self._packed.data.source.parsing.roles.id
            remedy = " If they are places, name the column for them, as in hospital, site or zip."
            warn(
                f"The values of {name} may be patients, so their effects are not saved, and "
                f"everyone is predicted as an average one.{remedy * (not is_id)}"
            )

    @property
    def _are_patients(self) -> bool:
        data = self._packed.data
        people = round(data.subjects.n_subjects * (frequency(data) or 1))
        return groups_may_be_patients(data.source.parsing.roles, people, len(self._labels))

    @cached_property
    def _sizes(self) -> dict[str, np.ndarray]:
        """Unweighted, unless the weights count people."""
        data, blocks, n_groups = self._packed.data, self._packed.blocks, len(self._labels)
        people = frequency(data)
        subjects, events = self._counts[:2] if people is None else self._counts[2:] * people
        if data.options.id and data.options.start:
            rows, n_rows = blocks.dataset.map(_members), data.source.profile.n_rows
            count = partial(_subjects, n_groups, people)
            parts = groups.together(rows, attrgetter("subject"), count, n_rows, 40 * n_rows)
            subjects = parts.total(lambda counts: counts, "counting subjects")
        return dict(zip(COUNTS, np.rint([subjects, events]).astype(np.int64), strict=True))

    def _start(self, beta: Floats) -> Profile:
        term, subsets = self._term, self._subsets
        law = Law(term.distribution == "gamma", max(term.variance or 0, ZERO))
        reuse = subsets.n_events >= limits.MANY_EVENTS and not subsets.prefers_few_passes
        events = self._counts[3] * subsets.frequency
        self._profile = Profile(self, events, law, beta, reuse, term.variance is not None)
        return self._profile

    def product(self, beta: Floats, effects: Floats, values: Floats) -> Floats:
        blocks = self._packed.blocks.changed(partial(with_group_terms, beta, values))
        sums = self._pass(blocks, np.eye(1 + values.shape[1])[0], effects, False, True)
        assert sums.cross is not None
        return sums.cross.sums()[:, 1:]

    def sums(self, beta: Floats, effects: Floats, by_span: bool, information: bool) -> GroupSums:
        return self._pass(self._packed.blocks, beta, effects, by_span, information)

    def _pass(
        self, blocks: Blocks, beta: Floats, effects: Floats, by_span: bool, information: bool
    ) -> GroupSums:
        n_groups, p, people = len(effects), len(beta) * information, self._subsets.frequency
        if n_groups * p > limits.FRAILTY_CELLS:
            raise DataError(
                f"With a frailty, groups × terms may be at most {limits.FRAILTY_CELLS:,}, and "
                f"{self._term.column!r} has {n_groups:,} groups beside {p:,} terms. Use fewer "
                "terms, as by raising --min-prevalence."
            )
        self._packed.blocks.n_passes += 1
        blocks = blocks.changed(partial(with_effects, effects))
        name, spans = f"pass {self._packed.blocks.n_passes}", self._spans if by_span else None
        exchange = points = None
        if sharing := blocks.sharing(name, p):
            exchange, points = sharing.exchange(beta, information, None, information, spans)
        ask = partial(group_sums, beta=beta, exchange=exchange, spans=spans, n_groups=n_groups)
        sums: GroupSums = blocks.total(
            partial(ask, by_span=by_span, information=information),
            name,
            4 * p**2 + 8 * n_groups * (p + 1 + 20 * by_span),
        )
        if sums.cross and people != 1:
            sums.cross.sums()[:] *= people
        stats = scaled(with_points(sums.stats, points) if points else sums.stats, people)
        table = None if sums.by_span is None else sums.by_span * people
        return GroupSums(stats, sums.expected * people, table, sums.cross)


def _counts(n_groups: int, by_bin: Callable[[Block], object], block: Block) -> np.ndarray:
    """Each group's rows and events, and the same by weight; then the events by bin of time."""
    follow, both = block.outcome.follow, np.empty(2, object)  # whose items add one by one
    assert follow.group is not None
    kinds = np.array([follow.originals(), follow.event])
    weights = [*kinds, *(kinds * follow.weights())]
    both[0] = np.array([np.bincount(follow.group, weight, n_groups) for weight in weights])
    both[1] = by_bin(block)
    return both


def _members(block: Block) -> FollowUp:
    own = block.outcome.follow
    return FollowUp(own.stop, own.event, weight=own.weight, subject=own.subject, group=own.group)


def _subjects(n_groups: int, people: float | None, parts: list[FollowUp]) -> Floats:
    """A subject counts once in each of its groups."""
    rows = FollowUp.concat(parts)
    assert rows.subject is not None
    assert rows.group is not None
    first = ~pd.Index(rows.subject ^ mix(rows.group)).duplicated()
    weight = None if people is None else rows.weights()[first] * people
    return np.bincount(rows.group[first], weight, n_groups).astype(float)
