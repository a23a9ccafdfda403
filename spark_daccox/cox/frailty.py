"""What a block adds up by group, for a shared frailty. Each group's effect b enters as an offset.

With E a group's expected events and H those in each span of time of each stratum,

    U(b) = D − E      I(b, b) ≈ diag(E) − H diag(1 / ΣH) H'      I(b, β) = Σ w ∫ (x − m) dΛ

The approximation is that the groups' shares of the risk set hold steady within a span. The exact
product of I(b, b) with a few columns V is I(b, β) for terms whose values are V's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spark_daccox.arrays import Floats, Ints, Matrix, quietly
from spark_daccox.cox.block import Block
from spark_daccox.cox.cluster_sums import ClusterTable, Factors
from spark_daccox.cox.design import Design
from spark_daccox.cox.hazards import Exchange, Hazards
from spark_daccox.cox.likelihood import CoxStats, Risks, bands, row_sums
from spark_daccox.cox.residuals import span_means, spell_means
from spark_daccox.cox.rows import FollowUp, Rows
from spark_daccox.cox.spans import Spans

_COLUMNS = 1 << 48  # of H, where strata are too many to list and each has one by its hash


@dataclass(frozen=True, eq=False)
class GroupSums:
    stats: CoxStats
    expected: Floats  # E
    by_span: Matrix = None  # H, sparse, if asked for
    cross: ClusterTable | None = None  # I(b, β), with the information

    def __add__(self, other: GroupSums) -> GroupSums:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return GroupSums(*(a if b is None else b if a is None else a + b for a, b in pairs))


def with_effects(effects: Floats, block: Block) -> Block:
    outcome = block.outcome
    return replace(block, outcome=replace(outcome, follow=outcome.follow.with_effects(effects)))


def with_group_terms(beta: Floats, values: Floats, block: Block) -> Block:
    """Its first term is x'β, and the others have a row of `values` for each group."""
    outcome, eta = block.outcome, block.design.as_floats().dot(beta)
    assert outcome.follow.group is not None
    terms = np.c_[np.zeros(len(values)), values].take(outcome.per_spell(outcome.follow.group), 0)
    terms[:, 0] = eta
    spells = FollowUp(eta, np.zeros(len(eta), bool))  # of which only the length is used
    return replace(block, design=Design.of(Rows(spells, terms)))


@quietly
def group_sums(
    block: Block,
    beta: Floats,
    exchange: Exchange | None,
    spans: Spans | None,
    n_groups: int,
    by_span: bool,
    information: bool,
) -> GroupSums:
    """The block has its effects already."""
    total = GroupSums(row_sums(block, beta, information, exchange), np.zeros(n_groups))
    assert block.outcome.follow.group is not None
    group = block.outcome.per_spell(block.outcome.follow.group)
    for risks in bands(block, beta, exchange) if total.stats.is_finite() else ():
        hazards = risks.own_hazards(information)
        expected, table, cross = risks.expected(hazards), None, None
        if information or (by_span and spans):
            weights = _weights(risks, group, n_groups)
        if by_span and spans:
            table = -weights @ span_means(risks, hazards.hazard, hazards.tied_part, spans)
        elif by_span:
            strata = risks.outcome.per_spell(risks.outcome.follow.strata()) % np.uint64(_COLUMNS)
            cells = expected, (group, strata.astype(np.int64))
            table = sparse.csr_matrix(cells, (n_groups, _COLUMNS))
        if information and len(beta):
            cross = _cross(risks, hazards, weights, group, expected)
        nothing = CoxStats(*(0 * value for value in vars(total.stats).values()))
        total += GroupSums(
            nothing, np.bincount(group, expected, n_groups).astype(float), table, cross
        )
    return total


def _weights(risks: Risks, group: Ints, n_groups: int) -> Matrix:
    """(groups, the rows of `spell_means`): the risk with which a group draws on each."""
    outcome, sets = risks.outcome, risks.outcome.risk_sets
    rows = np.r_[group, group[outcome.deaths]]
    columns = np.r_[sets.group, sets.n_groups + outcome.death_time]
    cells = np.r_[risks.risk, -risks.risk[outcome.deaths]], (rows, columns)
    return sparse.csr_matrix(cells, (n_groups, sets.n_groups + 2 * len(outcome.grid)))


def _cross(
    risks: Risks, hazards: Hazards, weights: Matrix, group: Ints, expected: Floats
) -> ClusterTable:
    terms, design = hazards.residual_terms(), risks.design
    if risks.exchange is not None and risks.exchange.residual_terms is not None:
        here, there = risks.exchange.in_band(risks.outcome.grid, risks.shift)
        terms[:, here] = risks.exchange.residual_terms[:, there]
    own = design.group_sums(group, weights.shape[0], expected)
    parts = [(sums, part.terms) for sums, part in zip(own, design.parts, strict=True)]
    no_spans = sparse.csr_matrix((weights.shape[1], 0))
    return ClusterTable([Factors(-weights, spell_means(risks.outcome, terms), parts, no_spans)])
