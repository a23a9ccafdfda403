"""R's model formulas: the outcome, the strata and the like, and the terms in R's order.

The text is parsed into plain data, and never executed. `syntax.py` gives a tree, `calls.py` gives
the functions in it their meaning, and this multiplies it out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from spark_daccox.errors import DataError
from spark_daccox.io.cells.text import object_text
from spark_daccox.io.names import fold
from spark_daccox.options import NEEDS_EVENT_VALUE, Options
from spark_daccox.support.settings import flag
from spark_daccox.terms import calls
from spark_daccox.terms.calls import ROLES, Variable, arguments
from spark_daccox.terms.crossbasis import crossbasis
from spark_daccox.terms.expression import LOGIC, Derived
from spark_daccox.terms.frailty import FrailtyTerm, is_frailty
from spark_daccox.terms.syntax import Node, Scope, parse

MOST_TERMS = 4096
MOST_CODE_TERMS = 200_000  # under a penalty that needs no terms × terms matrix
_MOST_PAIRS = 2_000_000  # tried in all, since products that repeat each other never reach the limit
_COMPETING = (
    "For competing events, write Surv(time, status == 1), and give the other causes' values in "
    "--competing. Add --fine-gray for the subdistribution hazard."
)

Crossing = frozenset[int]  # a term's variables, each by its place in the order of appearance


class Formula:
    def __init__(self, text: str, scope: Scope = Scope(), dot: Sequence[str] = (".",)) -> None:
        """`dot` is the columns that a dot stands for."""
        self.variables: list[Variable] = []  # in order of appearance
        self.terms: list[Crossing] = []  # with strata(), which has no coefficient
        self.roles: dict[str, list[Variable]] = {}  # by option, such as "time"
        self.frailty: Variable | None = None
        self.event_value: str | None = None
        self.remarks: list[str] = []
        self._places: dict[str, int] = {}
        self._dot, self._pairs = dot, 0

        left, right = parse(text, scope)
        if left is not None:
            self._take_outcome(left.bare)
        for term in sorted(self._expand(right), key=len):
            self._take_term(term)
        # Before any row is read, so a factor counts for one term unless its levels are listed.
        fewest = (((one, True) for one in self.parts(term)) for term in self.fitted)
        check_size(fewest, lambda one, _: max(len(one.cuts), len(one.levels) - 1, 1))
        for one in self.parts(frozenset().union(*self.terms) - frozenset().union(*self.fitted)):
            if one.cuts:
                raise one.node.error("period() alone has no effect.", "Write x:period(7, 30).")
        if self.roles.keys() & {"strata", "cluster"}:
            self._renumber()

    def parts(self, term: Crossing) -> list[Variable]:
        return [self.variables[place] for place in sorted(term)]

    @property
    def fitted(self) -> list[Crossing]:
        """The terms with coefficients. The baseline takes the place of the others."""
        return [term for term in self.terms if len(term) > 1 or not self.parts(term)[0].is_baseline]

    @property
    def used(self) -> list[Variable]:
        return self.parts(frozenset().union(*self.fitted))

    @property
    def read(self) -> list[Variable]:
        """Those used, and the factors that interaction() crosses."""
        return [part for one in self.used for part in (one, *one.crosses)]

    @property
    def derived(self) -> dict[str, Derived]:
        every = [*self.read, *(one for some in self.roles.values() for one in some)]
        return {one.column: one.derived for one in every if one.derived}

    def add_columns(self, columns: Sequence[str]) -> None:
        """As further terms, after the formula's own single variables."""
        listed = (Variable(c, Node("dot", ".", c, 0, len(c)), c, is_listed=True) for c in columns)
        added = [frozenset([self._place(one)]) for one in listed]
        self.terms = sorted(dict.fromkeys([*self.terms, *added]), key=len)

    def codings(self) -> Iterator[list[tuple[Variable, bool]]]:
        """Each fitted term's variables, and whether a factor there leaves out its reference.

        By R's rule it does if an earlier term holds the rest of this one.
        """
        fitted, known = set(self.fitted), set(self.terms)
        periods = [frozenset([i]) for i, one in enumerate(self.variables) if one.cuts]

        def by_contrasts(place: int, position: int) -> bool:
            rest = self.terms[position] - {place}
            if not rest or rest in known or rest in periods:  # the baseline spans the periods
                return True
            is_period = bool(self.variables[place].cuts)
            return not is_period and any(rest <= term for term in self.terms[:position])

        for position, term in enumerate(self.terms):
            if term in fitted:
                yield [(self.variables[at], by_contrasts(at, position)) for at in sorted(term)]

    def _place(self, one: Variable) -> int:
        if (place := self._places.setdefault(one.name, len(self._places))) == len(self.variables):
            self.variables.append(one)
        elif self.variables[place].inputs != one.inputs:
            raise one.node.error(f"{one.name!r} is also a column's name.", "Rename the column.")
        return place

    def _expand(self, node: Node) -> list[Crossing]:
        node = node.bare
        if node.kind == "number" and node.number in (0, 1):  # the baseline is the intercept
            return []
        found: dict[Crossing, None] = {}
        if node.kind == "sum" or node.operator in ("+", "-"):
            for sign, child in zip(node.text, node.children, strict=True):
                for term in self._expand(child):
                    found[term] = None
                    if sign == "-":
                        del found[term]
        elif node.operator in (":", "*", "/", "%in%", "^"):
            found = dict.fromkeys(self._multiplied(node))
        else:
            dot = (Variable(column, node, column) for column in self._dot)
            each = dot if node.kind == "dot" else [_variable(node)]
            found = dict.fromkeys(frozenset([self._place(one)]) for one in each)
        if len(found) > MOST_TERMS:
            raise _too_many(node)
        return list(found)

    def _multiplied(self, node: Node) -> list[Crossing]:
        left = result = self._side(node.children[0])
        if node.text == "^":
            power = calls.whole(node.children[1], 1, MOST_TERMS, "a power outside I()")
            if len(left) == 1 and power > 1:
                self.remarks.append(
                    f"In a formula, as in R, {str(node)!r} is just {str(node.children[0])!r}. For "
                    f"the power, write I({node})."
                )
            for _ in range(power - 1):
                before, result = result, self._crossed(node, left, result)
                if result == before:
                    break
            return result
        right = self._side(node.children[1])
        if node.text == "/":  # each term on the right, within all that is on the left
            return [*left, *self._crossed(node, [frozenset().union(*left)], right)]
        if node.text == "%in%":
            return self._crossed(node, left, [frozenset().union(*right)])
        crossed = self._crossed(node, left, right)
        return crossed if node.text == ":" else [*left, *right, *crossed]

    def _side(self, node: Node) -> list[Crossing]:
        for part in (node.bare, *(node.bare.children if node.bare.kind == "sum" else ())):
            if part.kind == "number":
                raise part.error("a number cannot be part of a product.", "Put arithmetic in I().")
        return self._expand(node)

    def _crossed(self, node: Node, left: list[Crossing], right: list[Crossing]) -> list[Crossing]:
        found: dict[Crossing, None] = {}
        for first in left:
            found.update((first | second, None) for second in right if first | second)
            self._pairs += len(right) * (1 + len(first) // 16)
            if len(found) > MOST_TERMS:
                raise _too_many(node)
            if self._pairs > _MOST_PAIRS:
                raise node.error("there are too many products to multiply out.", "Simplify them.")
        return list(found)

    def _renumber(self) -> None:
        """coxph takes strata() out and reads the rest anew, which can turn a:b into b:a."""
        crossed = {at for term in self.fitted for at in term}
        listed = [at for term in self.terms for at in sorted(term)]
        if "cluster" in self.roles or any(at not in crossed for at in listed):
            before, self.variables, self._places = self.variables, [], {}
            self.terms = [
                frozenset(self._place(before[at]) for at in sorted(t)) for t in self.terms
            ]

    def _take_outcome(self, call: Node) -> None:
        if call.function != "Surv":
            raise call.error(
                "the left side must be Surv(time, event) or Surv(start, stop, event).",
                calls.MATCHED * (call.kind == "name"),
            )
        given = arguments(call, "time time2 event type")
        if (kind := given.pop("type", None)) and kind.text not in ("right", "counting"):
            problem = "only right-censored times and (start, stop] rows can be fitted."
            raise kind.error(problem, _COMPETING * (kind.text == "mstate"))
        if len(given) == 1:
            raise call.error("Surv() needs the event too.", "Write Surv(time, event).")
        *times, event = (given[name].bare for name in ("time", "time2", "event") if name in given)
        if not times[-1].names:
            raise times[-1].error("the time must come from a column.", calls.MATCHED)
        for role, node in zip(("time", "start"), times[::-1], strict=False):
            self.roles[role] = [calls.number(node)]
        if event.function in ("factor", "as.factor", "relevel"):
            raise event.error("a factor as the event asks for a multi-state model.", _COMPETING)
        kinds = [child.kind for child in event.children]
        if event.operator == "==" and kinds in (["name", "number"], ["name", "text"]):
            event, self.event_value = event.children[0], calls.labels(event.children[1])[0]
        found = calls.reading(event)
        derived = None if event.kind == "name" else Derived(found)
        self.roles["event"] = [replace(calls.variable(event), derived=derived)]

    def _take_term(self, term: Crossing) -> None:
        parts = self.parts(term)
        for one in (part for part in parts if is_frailty(part.node)):
            if len(term) > 1:
                raise one.node.error("a frailty cannot be part of an interaction.")
            if self.frailty:
                raise one.node.error("there can be only one frailty.", "Make the other strata().")
            self.frailty = one
            return
        for node in (part.node for part in parts if part.node.function in ROLES):
            role = node.function or ""
            if len(term) > 1 and (role != "strata" or len(node.children) > 1):
                what = "strata() of several columns" if role == "strata" else f"{role}()"
                raise node.error(f"{what} cannot be part of an interaction.")
            if role != "strata" and role in self.roles:
                raise node.error(f"there can be only one {role}().")
            self.roles.setdefault(role, []).extend(_role_columns(node))
        if len(periods := [part for part in parts if part.cuts]) > 1:
            raise periods[1].node.error("a term can have only one period().")
        if not any(part.node.function in ROLES[1:] for part in parts):
            self.terms.append(term)


def check_size(
    codings: Iterable[Iterable[tuple[Variable, bool]]], size: Callable[[Variable, bool], int]
) -> None:
    """`size` counts the terms of a variable that is no basis."""
    total = 0
    for coding in map(list, codings):
        total += math.prod(one.df or size(one, how) for one, how in coding)
        if total > MOST_TERMS:
            raise _too_many(coding[-1][0].node)


def with_formula(options: Options) -> Options:
    """The options with what their formula says of the outcome, strata, cluster and offset."""
    if options.formula is None:
        return options
    formula = _of_cases(options.formula) if options.is_crossover else Formula(options.formula)
    if formula.frailty:
        _check_frailty(formula.frailty.node, options, "cluster" in formula.roles)
    said: dict[str, Any] = {}
    for role, (first, *others) in formula.roles.items():
        given, said[role] = getattr(options, role), first.column
        if role == "strata":
            names = (*given, *(one.column for one in (first, *others)))
            said[role] = tuple({fold(name): name for name in names}.values())
        elif given and fold(given) != fold(first.column):
            raise first.node.error(
                f"this is not {given!r}, which is given as {flag(role)} too.", "Keep one of them."
            )
    if formula.event_value is not None:
        if object_text(options.event_value) not in (None, formula.event_value):
            raise DataError("Surv() names the event's value, and so does --event-value. Keep one.")
        said["event_value"] = formula.event_value
    for role in () if options.is_crossover else ("time", "event"):
        if not said.get(role, getattr(options, role)):
            raise DataError(f"Give {flag(role)}, or begin the formula with Surv(time, event) ~.")
    if options.competing and said.get("event_value", options.event_value) is None:
        raise DataError(NEEDS_EVENT_VALUE)
    return replace(options, **said)


def _check_frailty(node: Node, options: Options, has_cluster: bool) -> None:
    clashes = {
        "--fine-gray": options.fine_gray,
        "a cluster, since its errors are model-based": has_cluster or options.cluster,
        "--robust, since its errors are model-based": options.robust,
        "--iterations": options.iterations,
        "--subset-column": options.subset_column,
    }
    for what in (what for what, is_given in clashes.items() if is_given):
        raise node.error(f"a frailty cannot go with {what}.", "Leave one of them out.")


def _of_cases(text: str) -> Formula:
    if left := parse(text)[0]:
        raise left.error(
            "each row is a case, so there is no outcome.", "Give the right side alone."
        )
    formula = Formula(text)
    for one in formula.variables:
        if one.is_baseline or one.node.function == "offset" or one is formula.frailty:
            raise one.node.error(
                f"a case-crossover takes no {one.node.function or 'frailty'}().",
                "Leave it out: each case is matched with its own referent days.",
            )
    return formula


def names_in(formula: str | None) -> list[str]:
    """The columns that a formula names, as it spells them."""
    sides = parse(formula) if formula is not None else ()
    return [name for side in sides if side for name in side.names]


def _too_many(node: Node) -> DataError:
    return node.error(
        f"this takes the model past the limit of {MOST_TERMS:,} terms.",
        "Cross fewer variables, or merge their levels.",
    )


def _variable(node: Node) -> Variable:
    if is_frailty(node):
        return Variable(str(node), node, FrailtyTerm.of(node).column)
    if node.operator == "|" and node.children[-1].kind == "name":
        raise node.error(
            "'|' does not combine terms.",
            "For groups, use (1 | g), cluster(g) or strata(g); for a condition, I(a | b).",
        )
    # R would compare the whole of sex + age with 65.
    if node.operator in LOGIC and any(child.kind == "sum" for child in node.children):
        raise node.error(
            "this compares a whole sum.", "Write x + (age > 65), or I(x + y > 65) if that is meant."
        )
    if node.function == "crossbasis":
        return crossbasis(node)
    if node.function not in ROLES:
        return calls.variable(node)
    first = _role_columns(node)[0]
    if node.function == "strata":  # crossed with another variable, they are a factor too
        first = calls.as_factor(first.node)
    return replace(first, name=str(node), node=node, column=str(node))


def _role_columns(call: Node) -> list[Variable]:
    if call.function == "offset":
        return [calls.number(arguments(call, "x")["x"])]
    is_strata = call.function == "strata"
    nodes = arguments(call, "...")["..."].children if is_strata else arguments(call, "x").values()
    found = []
    for node in nodes:
        factor = calls.as_factor(node)  # a column needs no factor() around it to group the rows
        if column := factor.derived and factor.derived.copies:
            found.append(Variable(column, node, column))
        elif is_strata:
            found.append(calls.variable(node))
        else:
            raise node.error("cluster() takes a column as it is.")
    return found
