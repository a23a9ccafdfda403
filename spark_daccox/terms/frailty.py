"""A formula's shared frailty, frailty(hospital) or (1 | hospital), and the groups that it has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spark_daccox.arrays import Floats, Ints
from spark_daccox.cox.rows import FollowUp
from spark_daccox.errors import InputChanged
from spark_daccox.terms import calls
from spark_daccox.terms.columns import Column, TextColumn, Vocabulary
from spark_daccox.terms.syntax import Node

MOST_GROUPS = 100_000
GROUP = "\0group"  # the name under which a chunk holds the groups' labels, which no table has
_METHODS = {"gamma": "em", "gaussian": "reml"}  # R's names for how each variance is estimated


@dataclass(frozen=True)
class FrailtyTerm:
    column: str
    distribution: str
    variance: float | None  # None estimates it

    @staticmethod
    def of(node: Node) -> FrailtyTerm:
        if node.operator == "|":
            left, group = node.children
            if str(left) != "1":
                raise left.error("only the intercept can differ by group.", "Write (1 | group).")
            return FrailtyTerm(_column(group), "gaussian", None)
        law = (node.function or "").partition(".")[2]
        given = calls.arguments(node, f"x {'' if law else 'distribution'} sparse theta method")
        if named := given.get("distribution"):
            begun = [one for one in _METHODS if named.kind == "text" and one.startswith(named.text)]
            if len(begun) != 1:
                raise named.error('the distribution must be "gamma" or "gaussian".')
            (law,) = begun
        law, variance = law or "gamma", None
        if (theta := given.get("theta")) and not 0 <= (variance := calls.constant(theta)) <= 100:
            raise theta.error("theta is the frailty's variance, from 0 to 100.")
        used = _METHODS[law] if variance is None else "fixed"
        if (method := given.get("method")) and method.text != used:
            raise method.error(f'here the method can only be "{used}".', "Leave this out.")
        return FrailtyTerm(_column(given["x"]), law, variance)


def is_frailty(node: Node) -> bool:
    is_bar = node.operator == "|" and str(node.children[0]).split()[0] in ("0", "1")
    return is_bar or node.function in calls.FRAILTIES


def _column(node: Node) -> str:
    factor = calls.as_factor(node) if not node.bare.operator else None
    if column := factor and factor.derived and factor.derived.copies:
        return column
    raise node.error("a frailty takes one column as it is.", "Make that column beforehand.")


@dataclass(frozen=True, eq=False)
class Groups:
    term: FrailtyTerm
    known: Vocabulary
    # Once fitted, (fits, groups + 1). The last is that of any other group: zero.
    effects: Floats | None = None

    def places(self, columns: Mapping[str, Column]) -> Ints:
        """Each row's group, or -1."""
        labels = columns[GROUP]
        assert isinstance(labels, TextColumn)
        return self.known.places(labels.dictionary.to_pylist()).astype(np.int32)[labels.codes]

    def placed(self, follow: FollowUp, columns: Mapping[str, Column]) -> FollowUp:
        """With each row's group and, once they are fitted, the first fit's effects."""
        follow = replace(follow, group=(places := self.places(columns)))
        if self.effects is not None:
            return follow.with_effects(self.effects[0])
        if (places < 0).any():  # the first reading had no such group
            raise InputChanged()
        return follow
