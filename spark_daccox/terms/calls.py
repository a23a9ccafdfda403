"""What the functions in a formula mean: those that give values, then those that make terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pyarrow as pa

from spark_daccox.errors import DataError
from spark_daccox.io.cells import parse_dates
from spark_daccox.support.settings import suggestion
from spark_daccox.terms.columns import sorted_levels
from spark_daccox.terms.expression import ARITHMETIC, FUNCTIONS, LOGIC, LOGICAL, Derived, Expression
from spark_daccox.terms.splines import BasisRule, Family
from spark_daccox.terms.syntax import Node, number_text

LONGEST_LAG = 3660  # days
MOST_VALUES = 1000  # in a list of knots, breaks or levels
MOST_KNOTS, MOST_PERIODS, HIGHEST_DEGREE = 50, 100, 10

ROLES = ("strata", "cluster", "offset")
FRAILTIES = ("frailty", "frailty.gamma", "frailty.gaussian")
MATCHED = "For matched sets, add a column of ones, and write Surv(ones, case) ~ x + strata(set)."
_FACTORS = ("factor", "as.factor", "relevel", "cut", "interaction")
_CASTS = ("as.numeric", "as.double", "as.integer")
_INSTEAD = {
    name: remedy
    for names, remedy in {
        "pspline s te mSpline bSpline nsk": "Use ns(x, df = 4) or rcs(x, 5).",
        "lsp lspline": "Use bs(x, knots = c(50, 65), degree = 1).",
        "pol": "Use poly(x, 2, raw = TRUE).",
        "tt tvc": "For an effect that changes with time, use x:period(7, 30).",
        " ".join(FRAILTIES): "It is a term of its own, and cannot be inside another function.",
        "ridge": "Give the columns as terms; --penalty shrinks them.",
        "strat": "Use strata(x).",
        "ordered as.ordered C catg as.character": "Use factor(x).",
        "if_else case_when": "Use ifelse(test, yes, no).",
        "quantile median mean sd IQR min max range": "Write the numbers themselves.",
        "crossbasis": "It is a term of its own, and cannot be inside another function.",
        "onebasis": "Use ns(x, df = 4), or crossbasis(x, lag = 0, argvar = list(...)).",
        "logknots equalknots": "It belongs in the knots or breaks of crossbasis().",
        "rollmean rollmeanr frollmean runMean": "Use moving(x, 0, 6).",
        "Lag shift lead": "Use lag(x, 1).",
        "weights": "Give the column in --weights.",
        "subset": "Filter the table with --where.",
        "rep": MATCHED,
        "Surv": "It belongs on the left of ~.",
        "c seq": "A list belongs in an argument such as knots, or in I(x %in% c(1, 2)).",
    }.items()
    for name in names.split()
}

Arguments = dict[str, Node]


def arguments(call: Node, names: str, required: int = 1) -> Arguments:
    """By name, matched as R matches them: those with a keyword first, then the rest in order.

    If `names` begins with "...", that takes all with no keyword, as the children of one node.
    """
    known, found = names.split(), {}
    takes = f"It takes {', '.join(known)}."
    for child in (child for child in call.children if child.keyword):
        begun = [name for name in known if name.startswith(child.keyword or "")]
        if child.keyword not in known and len(begun) != 1:
            raise child.error(f"{call.text}() has no argument {child.keyword!r}.", takes)
        name = child.keyword if child.keyword in known else begun[0]
        if name in found:
            raise child.error(f"{call.text}() is given {name!r} twice.")
        found[name] = child
    free = [name for name in known if name not in found]
    unnamed = [child for child in call.children if child.keyword is None]
    if unnamed and known[0] == "...":
        return found | {"...": replace(call, children=tuple(unnamed))}
    if len(unnamed) > len(free):
        raise unnamed[len(free)].error(f"{call.text}() has too many arguments.", takes)
    found |= zip(free, unnamed, strict=False)
    if lacking := [name for name in known[:required] if name not in found]:
        raise call.error(f"{call.text}() needs {lacking[0]!r}.", takes)
    return found


def expression(node: Node) -> Expression:
    """A value for each row, such as pmin(pm25, 9) or age < 65 & sex == "f"."""
    node = node.bare
    if node.kind == "name":
        return Expression.of(node.column)
    if node.kind == "number":
        return _number(node.number)
    if node.kind == "text":
        raise node.error(
            f"the text {node.text!r} is not a number or a column.",
            'Put a name in backticks, or compare a column with it, as in I(sex == "male").',
        )
    if node.kind == "dot":
        raise node.error("a dot stands for many columns, so it cannot be inside a function.")
    if node.kind == "call":
        if node.function not in _VALUES:
            raise _refusal_of(node)
        return _VALUES[node.function](node)
    texts = [child for child in node.children if child.bare.kind == "text"]
    if node.text == "%in%" or (texts and node.text in ("==", "!=")):
        subject, values = node.children[::-1] if node.children[0] in texts else node.children
        place = _place(subject, labels(values))
        return Expression("<" if node.text == "!=" else ">=", (place, _number(0.0)))
    has_date = any(child.bare.function == "as.Date" for child in node.children)
    is_dated = bool(texts or has_date) and node.text[0] in "<>=!"
    operands = tuple(map(_date if is_dated else expression, node.children))
    if node.kind == "sum" or node.text in ("+", "-"):
        pairs = zip(node.text, operands, strict=True)
        return Expression("+", tuple(_negative(e) if sign == "-" else e for sign, e in pairs))
    if node.text not in ARITHMETIC | LOGIC:
        raise node.error(
            f"{node.text!r} is not arithmetic.",
            "There are + - * / ^, the comparisons, & | ! and %in%.",
        )
    return Expression(node.text, operands)


def reading(node: Node) -> Expression:
    """An expression that must differ between rows."""
    if not (found := expression(node)).columns:
        raise node.error(f"{str(node)!r} names no column, so it is the same for everyone.")
    return found


def constant(node: Node) -> float:
    if node.names:
        raise node.error(f"a number is needed here, not {node.names[0]!r}.", "Write its value.")
    if np.isnan(value := float(expression(node).values(None))):  # type: ignore[arg-type]
        raise node.error(f"{str(node)!r} is not a number.")
    return value


def whole(node: Node, least: int, most: int, what: str) -> int:
    value = constant(node)
    if not (least <= value <= most and value.is_integer()):
        raise node.error(f"{what} must be a whole number from {least} to {most:,}.")
    return int(value)


def truth(node: Node | None, default: bool = False) -> bool:
    if node and node.text not in ("TRUE", "FALSE", "T", "F"):
        raise node.error(f"TRUE or FALSE is needed here, not {str(node)!r}.")
    return node.text[0] == "T" if node else default


def constants(node: Node) -> list[float]:
    """Of c(1, 2), seq(0, 10, 5), 1:4, c(10, 90) / 100 or a single number."""
    node = node.bare
    if node.function == "c":
        values = [value for child in node.children for value in constants(child)]
    elif node.function == "seq" or node.operator == ":":
        given = {key: constant(n) for key, n in arguments(node, "from to by", 2).items()}
        first, span = given["from"], given["to"] - given["from"]
        step = given.get("by", 1.0 if span >= 0 else -1.0)
        count = int(span / step + 1e-10) + 1 if step and 0 <= span / step <= MOST_VALUES else 0
        values = [first + step * k for k in range(count * bool(np.isfinite(step)))]
    elif node.operator == "/" and (divisor := constant(node.children[1])):
        values = [value / divisor for value in constants(node.children[0])]
    else:
        values = [constant(node)]
    if not 0 < len(values) <= MOST_VALUES:
        raise node.error(f"a list must have from 1 to {MOST_VALUES:,} values.")
    return values


def labels(node: Node) -> tuple[str, ...]:
    """As `constants`, for levels, which may be text."""
    node = node.bare
    if node.function == "c" and 0 < len(node.children) <= MOST_VALUES:
        return tuple(label for child in node.children for label in labels(child))
    if node.kind == "text" or (node.kind == "number" and node.text in LOGICAL):
        return (node.text.strip(),)
    return tuple(f"{x:.15g}" if np.isfinite(x) else number_text(x) for x in constants(node))


def _number(value: float) -> Expression:
    return Expression("number", numbers=(value,))


def _negative(operand: Expression) -> Expression:
    return Expression("negative", (operand,))


def _place(subject: Node, values: tuple[str, ...]) -> Expression:
    if subject.bare.kind != "name":
        raise subject.error(f"only a column can be matched with values, not {str(subject)!r}.")
    return Expression("place", column=subject.bare.column, labels=values)


def _refusal_of(call: Node) -> DataError:
    name, terms = call.function or "", [*_FACTORS, *_BASES, "period", *ROLES]
    if name in terms:
        return call.error(
            f"{name}() makes a whole term, so it cannot be inside another function.",
            "Make that column beforehand, or write the numbers out, as in (age - 70) / 8.",
        )
    remedy = _INSTEAD.get(name) or suggestion(name, [*_VALUES, *terms]).strip()
    return call.error(
        f"the function {name[:60]!r} cannot be used.",
        remedy or f"There are {', '.join([*_VALUES, *terms])}. Make any other column beforehand.",
    )


def _transform(call: Node) -> Expression:
    given = arguments(call, "x base" if call.function == "log" else "x")
    result = Expression(call.function or "", (expression(given["x"]),))
    if "base" in given:
        return Expression("/", (result, Expression("log", (_number(constant(given["base"])),))))
    return result


def _window(call: Node) -> Expression:
    given = arguments(call, "x n") if call.function == "lag" else arguments(call, "x from to", 3)
    ends = [given[key] for key in ("n", "from", "to") if key in given]
    days = [float(whole(end, 0, LONGEST_LAG, "a lag in days")) for end in ends] or [1.0]
    if days[0] > days[-1]:
        raise call.error("the shorter lag comes first.", "For a week, write moving(x, 0, 6).")
    return Expression("window", (reading(given["x"]),), (days[0], days[-1]))


def _extreme(call: Node) -> Expression:
    given, name = arguments(call, "... na.rm"), call.function or ""
    operands = tuple(map(expression, given["..."].children))
    return Expression(f"f{name[1:]}" if truth(given.get("na.rm")) else name, operands)


def _ifelse(call: Node, words: tuple[str, ...] = ()) -> Expression:
    """Where it chooses among `words`, it gives their places."""

    def branch(node: Node) -> Expression:
        if node.function == "ifelse":
            return _ifelse(node, words)
        if words and node.kind != "text" and str(node) != "NA":
            raise node.error("ifelse() gives text elsewhere, so this must be text in quotes too.")
        return _number(words.index(node.text)) if node.text in words else expression(node)

    given = arguments(call, "test yes no", 3)
    yes, no = branch(given["yes"].bare), branch(given["no"].bare)
    return Expression("ifelse", (expression(given["test"]), yes, no))


def _is_missing(call: Node) -> Expression:
    x = arguments(call, "x")["x"].bare
    return Expression("is.na", (_place(x, ()) if x.kind == "name" else expression(x),))


def _cast(call: Node) -> Expression:
    """As in R, a factor gives its levels' numbers, from 1."""
    x = arguments(call, "x")["x"].bare
    if x.function in _FACTORS:
        if not (factor := _factor(x)).levels or factor.reference:
            raise x.error("its levels' order is needed.", "Write factor(x, levels = c(...)).")
        return Expression("+", (cast(Derived, factor.derived).expression, _number(1.0)))
    if x.kind == "name" and (levels := x.scope.levels.get(x.column)):
        return Expression("+", (Expression("level", (_place(x, levels),)), _number(1.0)))
    found = expression(arguments(x, "x")["x"] if x.function == "as.character" else x)
    is_whole = found.is_logical or call.function == "as.integer"
    return Expression("trunc", (found,)) if is_whole else found


def _date(node: Node) -> Expression:
    """Days since 1970. Here a column of numbers such as 20090317 is one of dates."""
    if node.bare.kind == "name":
        return Expression("date", column=node.bare.column)
    if node.bare.kind != "text":
        return expression(node)
    days, evidence = parse_dates(pa.array([node.bare.text]))
    if np.isnan(days[0]) or evidence.doubt:
        raise node.error('a date is needed here, such as "2009-03-17".', "Compare text with ==.")
    return _number(float(days[0]))


def _difftime(call: Node) -> Expression:
    given = arguments(call, "time1 time2 units", 2)
    days = Expression("+", (_date(given["time1"]), _negative(_date(given["time2"]))))
    if (units := given.get("units")) and units.text not in ("days", "weeks"):
        raise units.error('units must be "days" or "weeks".', "Make any other column beforehand.")
    return Expression("/", (days, _number(7.0))) if units and units.text == "weeks" else days


_VALUES: dict[str, Callable[[Node], Expression]] = {
    "I": lambda call: expression(arguments(call, "x")["x"]),
    **dict.fromkeys(FUNCTIONS, _transform),
    **dict.fromkeys(("pmin", "pmax"), _extreme),
    "ifelse": _ifelse,
    "is.na": _is_missing,
    **dict.fromkeys(_CASTS, _cast),
    "as.Date": lambda call: _date(arguments(call, "x")["x"]),
    "difftime": _difftime,
    **dict.fromkeys(("lag", "moving"), _window),
}


@dataclass(frozen=True)
class Lags:
    """What a cross-basis has beside the exposure's own basis."""

    first: int
    weights: tuple[tuple[float, ...], ...]  # for each column of the lags' basis, at each lag
    reference: float | None  # dlnm's `cen`


@dataclass(frozen=True, eq=False)
class Variable:
    """What a formula's operators combine: a column, a transform, a factor, a basis or periods."""

    name: str  # as R prints it
    node: Node
    column: str = ""  # the one that holds its values: the table's own, or `derived`
    derived: Derived | None = None
    reference: str | None = None  # of a factor, if the formula gives it
    crosses: tuple[Variable, ...] = ()  # the factors in interaction()
    spline: BasisRule | None = None
    lags: Lags | None = None
    cuts: tuple[float, ...] = ()  # between the periods
    is_listed: bool = False  # it comes from `covariates`, and not from the formula's text

    @property
    def is_factor(self) -> bool:
        """As far as the text tells."""
        return bool(self.derived and self.derived.is_factor)

    @property
    def df(self) -> int:
        """The columns of its basis, if it has one."""
        return self.spline.df * (len(self.lags.weights) if self.lags else 1) if self.spline else 0

    @property
    def levels(self) -> tuple[str, ...]:
        """Those that the text gives."""
        return self.derived.levels if self.derived else ()

    @property
    def inputs(self) -> tuple[str, ...]:
        """The table's own columns that it reads."""
        own = (self.column,) if self.column else ()
        return self.derived.expression.columns if self.derived else own

    @property
    def is_baseline(self) -> bool:
        """Whether the baseline hazard takes the place of its own term."""
        return bool(self.cuts) or self.node.function == "strata"


def variable(node: Node) -> Variable:
    node, name = node.bare, node.bare.function
    if name in _CASTS[:2] and (x := arguments(node, "x")["x"]).function == "scale":
        return replace(variable(x), name=str(node), node=node)
    if name in _BASES:
        given = arguments(node, _BASES[name][0])
        rule = _BASES[name][1](cast(Family, name), given)
        return replace(number(given["x"]), name=str(node), node=node, spline=rule)
    if name == "period":
        return Variable(str(node), node, cuts=_cuts(node))
    if name in _FACTORS:
        return _factor(node)
    if node.kind == "name":
        return Variable(node.column, node, node.column)
    if node.names and (words := tuple(sorted_levels(list(_words(node))))):
        return _derived(node, _ifelse(node, _distinct(node, words)), words)
    found = reading(node)
    return _derived(node, found, LOGICAL if found.is_logical else ())


def number(node: Node) -> Variable:
    """One value for each row, as a spline or an offset takes."""
    reading(node)
    if (found := variable(node)).is_factor:
        raise node.error(f"a quantity is needed here, and {found.name!r} is true or false.")
    return found


def as_factor(node: Node) -> Variable:
    """Its values as levels."""
    found = variable(node)
    if found.spline or found.cuts:
        raise _refusal_of(found.node)
    derived = replace(found.derived or Derived(Expression.of(found.column)), is_factor=True)
    name = found.name if found.is_factor else f"factor({found.node})"
    return replace(found, name=name, column=name, derived=derived)


def _derived(node: Node, found: Expression, levels: tuple[str, ...] = ()) -> Variable:
    return Variable(str(node), node, str(node), Derived(found, bool(levels), levels))


def _words(node: Node) -> set[str]:
    """The text that ifelse() chooses among."""
    if node.function != "ifelse":
        return set()
    sides = [side.bare for key, side in arguments(node, "test yes no", 3).items() if key != "test"]
    return {word for s in sides for word in ([s.text] if s.kind == "text" else _words(s))}


def _factor(call: Node) -> Variable:
    if call.function in ("cut", "interaction"):
        return _cut(call) if call.function == "cut" else _interaction(call)
    given = arguments(call, "x ref", 2) if call.function == "relevel" else None
    given = given or arguments(call, "x levels labels" if call.function == "factor" else "x")
    if "levels" in given:
        levels = _distinct(given["levels"], labels(given["levels"]))
        place = Expression("level", (_place(given["x"], levels),))
        return _derived(call, place, _names(given.get("labels"), levels))
    if "labels" in given:
        raise given["labels"].error("labels need levels to go with.", "Give levels = c(...) too.")
    found = replace(as_factor(given["x"]), name=str(call), node=call, column=str(call))
    # In R, ref = 2 is the second level, and not the level "2".
    if (ref := given.get("ref")) and ref.kind != "text":
        raise ref.error("ref must be a level in quotes.", 'Write, say, ref = "2".')
    return replace(found, reference=ref.text.strip()) if ref else found


def _interaction(call: Node) -> Variable:
    """A combination that no row has is never a level, so `drop` changes nothing."""
    given = arguments(call, "... drop sep")
    factors, operands = tuple(map(as_factor, given["..."].children)), []
    for one in factors:
        derived = cast(Derived, one.derived)
        if derived.copies:
            operands.append(Expression("place", column=derived.copies))
        elif one.levels:
            operands.append(Expression("level", (derived.expression,), labels=one.levels))
        else:
            raise one.node.error("interaction() takes columns, comparisons and cut().")
    sep = given["sep"].text if "sep" in given else "."
    derived = Derived(Expression("interaction", tuple(operands), labels=(sep,)), True)
    return Variable(str(call), call, str(call), derived, crosses=factors)


def _cut(call: Node) -> Variable:
    given = arguments(call, "x breaks labels include.lowest right dig.lab", 2)
    breaks = sorted(constants(given["breaks"]))
    if len(set(breaks)) < max(len(breaks), 2):
        raise given["breaks"].error(
            "cut() needs two or more different breaks.", "List them, as in c(-Inf, 65, 80, Inf)."
        )
    right = truth(given.get("right"), True)
    for digits in range(whole(given["dig.lab"], 1, 17, "dig.lab") if "dig.lab" in given else 3, 18):
        ends = [f"{value + 0.0:.{digits}g}".replace("inf", "Inf") for value in breaks]
        if len(set(ends)) == len(ends):
            break
    signs = ["(]" if right else "[)" for _ in breaks[1:]]
    if truth(given.get("include.lowest")):
        end = 0 if right else -1
        signs[end] = "[]"
        breaks[end] = float(np.nextafter(breaks[end], -np.inf if right else np.inf))
    levels = tuple(f"{s[0]}{ends[i]},{ends[i + 1]}{s[1]}" for i, s in enumerate(signs))
    found = Expression("cut" if right else "cut_left", (reading(given["x"]),), tuple(breaks))
    return _derived(call, found, _names(given.get("labels"), levels))


def _names(given: Node | None, levels: tuple[str, ...]) -> tuple[str, ...]:
    if given and str(given) == "FALSE":
        raise given.error("labels = FALSE gives numbers.", "Write as.numeric(cut(x, breaks)).")
    names = _distinct(given, labels(given)) if given else levels
    if given and len(names) != len(levels):
        raise given.error(f"there are {len(names)} labels for {len(levels)} levels.")
    return names


def _distinct(node: Node, names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names) - {""}) < len(names):
        raise node.error("these must all differ, and none may be empty.")
    return names


def _cuts(call: Node) -> tuple[float, ...]:
    cuts = [value for child in call.children for value in constants(child)]
    if not (0 < len(cuts) < MOST_PERIODS and np.isfinite(cuts).all() and cuts == sorted(set(cuts))):
        raise call.error(
            f"period() takes from 1 to {MOST_PERIODS - 1} times, in rising order.",
            "For three periods, write x:period(7, 30).",
        )
    return tuple(cuts)


def knots(node: Node) -> tuple[float, ...]:
    found = sorted(constants(node))
    if not len(set(found)) == len(found) <= MOST_KNOTS or max(map(abs, found)) > 1e100:
        raise node.error(f"knots must be finite and different, and at most {MOST_KNOTS}.")
    return tuple(found)


def degree(given: Arguments, default: int) -> int:
    return whole(given["degree"], 1, HIGHEST_DEGREE, "degree") if "degree" in given else default


def boundary(given: Arguments) -> tuple[float, ...] | None:
    ends = knots(given["Boundary.knots"]) if "Boundary.knots" in given else None
    if ends and len(ends) != 2:
        raise given["Boundary.knots"].error("Boundary.knots must be two numbers.")
    return ends


def _spline(family: Family, given: Arguments) -> BasisRule:
    if truth(given.get("intercept")):
        raise given["intercept"].error("a Cox model has no intercept.", "Leave this out.")
    power, ends = degree(given, 3), boundary(given)
    least = power if family == "bs" else 1  # columns, with no inner knot
    if node := given.get("knots"):
        inner = knots(node)
        if ends and not (ends[0] < inner[0] and inner[-1] < ends[1]):
            raise node.error("the knots must lie between the Boundary.knots.")
        return BasisRule(family, len(inner) + least, inner, ends, power)
    df = max(whole(given["df"], 1, MOST_KNOTS, "df") if "df" in given else 1, least)
    return BasisRule(family, df, None if df > least else (), ends, power)


def _restricted(family: Family, given: Arguments) -> BasisRule:
    node = given.get("parms")
    if node is None or len(constants(node)) == 1:
        return BasisRule(family, whole(node, 3, MOST_KNOTS, "the knots' number") - 1 if node else 4)
    if len(given_knots := knots(node)) < 3:
        raise node.error("rcs() needs three or more knots.")
    low, *inner, high = given_knots
    return BasisRule(family, len(inner) + 1, tuple(inner), (low, high))


def _polynomial(family: Family, given: Arguments) -> BasisRule:
    rule = BasisRule(family, degree(given, 1))
    return replace(rule, centre=0.0, scale=1.0) if truth(given.get("raw")) else rule


def _scale(family: Family, given: Arguments) -> BasisRule:
    def amount(key: str, if_false: float) -> float | None:
        if key not in given or given[key].text in (*LOGICAL, "T", "F"):
            return None if truth(given.get(key), True) else if_false
        if not abs(value := constant(given[key])) < 1e100 or (key == "scale" and not value):
            raise given[key].error(f"{key} cannot be {value:g}.")
        return value

    return BasisRule(family, 1, centre=amount("center", 0.0), scale=amount("scale", 1.0))


# Each function's arguments, in R's order, and what reads them.
_BASES: dict[str, tuple[str, Callable[[Family, Arguments], BasisRule]]] = {
    "ns": ("x df knots intercept Boundary.knots", _spline),
    "bs": ("x df knots degree intercept Boundary.knots", _spline),
    "rcs": ("x parms", _restricted),
    "poly": ("x degree raw", _polynomial),
    "scale": ("x center scale", _scale),
}
