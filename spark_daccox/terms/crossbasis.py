"""What crossbasis() in a formula means: a basis of the exposure, crossed with one of its lags."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from spark_daccox.arrays import Floats
from spark_daccox.terms import calls
from spark_daccox.terms.calls import MOST_KNOTS, Arguments, Lags, Variable, arguments
from spark_daccox.terms.splines import BasisRule, Family
from spark_daccox.terms.syntax import Node

# The arguments of each `fun`, beside the intercept.
_FUNCTIONS = {
    "lin": "",
    "ns": "df knots Boundary.knots",
    "bs": "df knots degree Boundary.knots",
    "poly": "degree scale",
    "strata": "df breaks ref",
    "integer": "",
}


def crossbasis(call: Node) -> Variable:
    """`group` changes nothing, since each key has a series of its own."""
    given = arguments(call, "x lag argvar arglag group")
    exposure, nothing = calls.number(given["x"]), replace(call, text="list", children=())
    if exposure.derived and exposure.derived.expression.has_window:
        raise given["x"].error("crossbasis() takes the lags itself.", "Give them in lag = c(2, 6).")
    first, last = _lag_range(given["lag"]) if "lag" in given else (0, 0)
    fun, own = _listed(given.get("argvar", nothing))
    if calls.truth(own.get("intercept")):
        raise own["intercept"].error("the exposure's basis has no intercept.", "Leave this out.")
    weights, by_lag = np.ones((1, last - first + 1)), given.get("arglag", nothing)
    if last > first and (by_lag.children or by_lag.function != "list"):
        weights = _lag_weights(by_lag, np.arange(first, last + 1.0))
    centre = calls.constant(own["cen"]) if "cen" in own and str(own["cen"]) != "FALSE" else None
    lags = Lags(first, tuple(map(tuple, weights.tolist())), centre)
    rule = _rule(fun, own, False, str(given["x"]))
    return replace(exposure, name=str(call), node=call, spline=rule, lags=lags)


def _lag_range(node: Node) -> tuple[int, int]:
    *first, last = ends = calls.constants(node)
    if len(ends) > 2 or ends != sorted(map(int, np.clip(ends, 0, calls.LONGEST_LAG))):
        raise node.error(
            f"lags are whole days from 0 to {calls.LONGEST_LAG:,}.",
            "Give the longest, as in 21, or the shortest and the longest, as in c(2, 21).",
        )
    return int(sum(first)), int(last)


def _listed(node: Node) -> tuple[str, Arguments]:
    if node.function != "list":
        raise node.error("a list is needed here.", 'Write it out, as in list(fun = "ns", df = 4).')
    named = [child for key in ("fun", None) for child in node.children if child.keyword == key]
    fun = named[0].text if named else "ns"
    if fun not in _FUNCTIONS:
        threshold = ' For a threshold, write crossbasis(pmax(x - 25, 0), ...) with "lin".'
        remedy = f"There are {', '.join(_FUNCTIONS)}.{threshold * (fun == 'thr')}"
        raise named[0].error(f"fun cannot be {fun[:60]!r}.", remedy)
    return fun, arguments(node, f"fun {_FUNCTIONS[fun]} intercept cen", 0)


def _rule(fun: str, given: Arguments, intercept: bool, column: str | None) -> BasisRule:
    """Its `df` does not count the intercept. `column` is the one whose values may place knots."""
    if fun in ("lin", "poly"):
        scale = calls.constant(given["scale"]) if "scale" in given else {"lin": 1.0}.get(fun)
        if scale is not None and not 0 < abs(scale) < 1e100:
            raise given["scale"].error(f"scale cannot be {scale:g}.")
        degree = calls.degree(given, 1)
        return BasisRule("power", degree, (), centre=0.0, scale=scale, intercept=intercept)
    degree = calls.degree(given, 3)
    least = {"ns": 1, "bs": degree}.get(fun, 0)  # columns, with no inner knot
    df = calls.whole(given["df"], 1, MOST_KNOTS, "df") if "df" in given else 1
    rule = BasisRule(cast(Family, fun), max(df - intercept, least), None, None, degree)
    rule = replace(rule, ends=calls.boundary(given), intercept=intercept)
    if node := given.get("knots") or given.get("breaks"):
        rule = _with_knots(rule, node, column)
        rule = replace(rule, df=least + len(rule.inner or rule.shares or ()))
    if "ref" in given:
        rule = replace(rule, reference=calls.whole(given["ref"], 0, rule.df + 1, "ref"))
    return rule


def _with_knots(rule: BasisRule, node: Node, column: str | None) -> BasisRule:
    is_own = bool(node.children) and str(node.children[0]) == column
    if node.function == "quantile" and is_own:
        probs = arguments(node, "x probs na.rm", 2)["probs"]
        if not 0 < (asked := calls.knots(probs))[0] <= asked[-1] < 1:
            raise probs.error("these must lie between 0 and 1.", "Write c(10, 75, 90) / 100.")
        return replace(rule, shares=asked)
    if node.function == "equalknots" and is_own:
        return replace(rule, shares=tuple(_spaced(node, False)[1]), is_by_range=True)
    if node.function == "logknots":
        lags, shares = _spaced(node, True)
        first, last = _lag_range(lags)
        if first == last:
            raise lags.error("logknots() needs several lags.")
        inner = tuple(first + (np.e * (last - first)) ** shares / np.e)
    elif node.function == "equalknots":
        values, shares = _spaced(node, False)
        ends = calls.constants(values)
        inner = tuple(min(ends) + (max(ends) - min(ends)) * shares)
    else:
        inner = calls.knots(node)
    if rule.ends and not rule.ends[0] < inner[0] <= inner[-1] < rule.ends[1]:
        raise node.error("the knots must lie between the Boundary.knots.")
    return replace(rule, inner=inner)


def _spaced(call: Node, intercept: bool) -> tuple[Node, Floats]:
    """The first argument of logknots() or equalknots(), and its knots as even shares of 1."""
    given = arguments(call, "x nk fun df degree intercept")
    fun = given["fun"].text if "fun" in given else "ns"
    if "nk" in given:
        count = calls.whole(given["nk"], 1, MOST_KNOTS, "nk")
    else:
        count = calls.whole(given["df"], 1, MOST_KNOTS, "df") if "df" in given else 1
        count -= calls.truth(given.get("intercept"), intercept)
        count -= {"ns": 1, "bs": calls.degree(given, 3), "strata": 0}.get(fun, count)
    if count < 1:
        raise call.error("this gives no knots.", 'Give nk, or a larger df with fun = "ns".')
    return given["x"], np.arange(1, count + 1) / (count + 1)


def _lag_weights(node: Node, lags: Floats) -> Floats:
    """(the basis's columns, lags)"""
    fun, given = _listed(node)
    rule = _rule(fun, given, calls.truth(given.get("intercept"), True), None)
    if fun == "integer":
        return np.eye(len(lags))[1 - rule.intercept :]
    low, high = rule.ends or lags[[0, -1]]
    inside = lags[rule.counts(lags)]
    if rule.df + rule.intercept <= len(lags) and len(inside):
        inner = np.quantile(inside, rule.even_shares) if rule.inner is None else rule.inner
        knots = np.r_[low, inner, high]
        if (np.diff(knots) > 0).all() or fun == "strata":
            weights = rule.with_knots(knots).values(lags)
            if np.linalg.matrix_rank(weights) == len(weights):
                return weights
    raise node.error(
        f"lags {lags[0]:g} to {lags[-1]:g} cannot tell this basis's columns apart.",
        "Put its knots or breaks among the lags, and ask for fewer.",
    )
