"""The text of a formula, or of a lone expression, as a tree whose nodes know their place in it."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

from spark_daccox.errors import DataError

if TYPE_CHECKING:
    from lark import Lark

LONGEST = 100_000  # characters
DEEPEST = 60  # calls, brackets and operators, one inside another. A sum of any length is one.

# R's operators, from the loosest to the tightest. No rule leads to an assignment or an index.
# A ! may stand anywhere, and takes all up to the next & or |, since the parser prefers to go on.
_GRAMMAR = r"""
start: [either] "~" either | either
?either: both | either OR both -> operator
?both: comparison | both AND comparison -> operator
?comparison: sum | sum COMPARE sum -> operator
?sum: product (SIGN product)*
?product: special | product TIMES special -> operator
?special: cross | special PERCENT cross -> operator
?cross: signed | cross COLON signed -> operator
?signed: power | SIGN signed -> operator | NOT comparison -> operator
?power: atom | atom POWER signed -> operator
?atom: NUMBER -> number | TEXT -> text | (NAME | QUOTED) -> name
    | NAME OPEN (argument ("," argument)*)? CLOSE -> call
    | OPEN either CLOSE -> brackets
?argument: either | NAME "=" either -> named

OR: "|"
AND: "&"
NOT: "!"
COMPARE: "<=" | ">=" | "==" | "!=" | "<" | ">"
SIGN: "+" | "-"
TIMES: "*" | "/"
PERCENT: /%[^%\s]{0,8}%/
COLON: ":"
POWER.2: "^" | "**"
OPEN: "("
CLOSE: ")"
NUMBER.2: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?L?/
TEXT: /"([^"\\]|\\.)*"|'([^'\\]|\\.)*'/
QUOTED: /`[^`]+`/
NAME: /([A-Za-z]+::)?([^\W\d]|\.)[\w.]*/
%ignore /\s+|#[^\n]*/
"""
_CONSTANTS = {"TRUE": 1.0, "FALSE": 0.0, "Inf": float("inf"), "NA": float("nan")}
_PLAIN_NAME = re.compile(r"([^\W\d]|\.(?!\d))[\w.]*")
_SHOWN = 36  # characters on each side of a fault
_SPELLING = "A column's name with spaces or signs in it goes in backticks."
_ALONE = "Give the formula alone: filter the table with --where, and weight it with --weights."
_ON_SIGNS = {
    "$": "Name the column alone, without its table.",
    "[": "Name columns alone, and filter the table with --where.",
    "=": "To compare, write ==.",
    "~": f"A formula has one ~, with Surv() on its left. {_ALONE}",
    ",": _ALONE,
    **dict.fromkeys("\"'`", "The quote is never closed."),
}

Kind = Literal["name", "dot", "number", "text", "call", "operator", "sum", "brackets"]


@dataclass(frozen=True, eq=False)
class Scope:
    """What a table makes of the names in a formula. Without one, they stay as they are written."""

    spelling: Callable[[Node], str] = lambda name: name.text
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of declared categories


@dataclass(frozen=True, eq=False)
class Node:
    """A sum's `text` has the sign before each of its children."""

    kind: Kind
    text: str
    formula: str = field(repr=False)
    start: int
    end: int
    scope: Scope = Scope()
    children: tuple[Node, ...] = ()
    keyword: str | None = None  # if it is a named argument
    depth: int = 1

    @property
    def column(self) -> str:
        """A name, as the table spells it."""
        return self.scope.spelling(self)

    @property
    def function(self) -> str | None:
        """`splines::ns` is `ns`."""
        return self.text.rpartition("::")[2] if self.kind == "call" else None

    @property
    def operator(self) -> str | None:
        return self.text if self.kind == "operator" else None

    @property
    def number(self) -> float:
        return _CONSTANTS[self.text] if self.text in _CONSTANTS else float(self.text.rstrip("L"))

    @property
    def bare(self) -> Node:
        """Without the brackets around it."""
        return self.children[0].bare if self.kind == "brackets" else self

    @property
    def names(self) -> list[str]:
        """Of the columns in it, as it spells them."""
        return [self.text] if self.kind == "name" else [n for c in self.children for n in c.names]

    def error(self, problem: str, remedy: str = "") -> DataError:
        """With the formula shown, and this part of it underlined."""
        first, end = max(self.start - _SHOWN, 0), min(self.end, self.start + _SHOWN)
        before = "..." * (first > 0) + self.formula[first : self.start]
        after = self.formula[self.start : end + _SHOWN] + "..." * (end + _SHOWN < len(self.formula))
        line = "".join(sign if sign.isprintable() else " " for sign in before + after)
        heading = f"In the formula, at character {self.start + 1:,}: {problem} {remedy}".rstrip()
        marks = " " * len(before) + "^" * max(end - self.start, 1)
        return DataError(f"{heading}\n    {line}\n    {marks}")

    def __str__(self) -> str:
        """As R prints it, whatever the spacing was."""
        parts = [str(child) for child in self.children]
        if self.kind == "call":
            keywords = (f"{child.keyword} = " if child.keyword else "" for child in self.children)
            return f"{self.text}({', '.join(map(str.__add__, keywords, parts))})"
        if self.kind == "sum":
            return "".join(f" {s} {part}" for s, part in zip(self.text, parts, strict=True))[3:]
        if self.kind == "operator":
            sign = self.text if self.text in ("/", "^", ":") else f" {self.text} "
            return sign.join(parts) if len(parts) > 1 else self.text + parts[0]
        if self.kind == "brackets":
            return f"({parts[0]})"
        if self.kind == "text":
            return '"' + re.sub(r'(["\\])', r"\\\1", self.text) + '"'
        if self.kind == "number":
            is_kept = self.text in _CONSTANTS or self.text.endswith("L")
            return self.text if is_kept else number_text(self.number)
        return self.text if _PLAIN_NAME.fullmatch(self.text) else f"`{self.text}`"


def number_text(value: float) -> str:
    """As R prints a number in a call: with an exponent only if that is shorter."""
    if abs(value) == float("inf"):
        return "Inf" if value > 0 else "-Inf"
    digits, exponent = f"{value:.14e}".split("e")
    digits = digits.rstrip("0").rstrip(".")
    decimals = max(len(digits.partition(".")[2]) - int(exponent), 0)
    return min(f"{value:.{decimals}f}", f"{digits}e{exponent}", key=len)


def parse(formula: str, scope: Scope = Scope()) -> tuple[Node | None, Node]:
    """The left side, if there is one, and the right."""
    made: dict[int, Any] = {}
    *branches, root = _branches(formula)
    for branch in branches:
        parts = [made.get(id(child), child) for child in branch.children]
        made[id(branch)] = _node(formula, scope, branch.data, parts)
    *left, right = (made[id(side)] for side in root.children if side is not None)
    return left[0] if left else None, right


@functools.lru_cache(maxsize=32)
def _branches(formula: str) -> list[Any]:
    """Of the grammar's tree, from the leaves up, so that no depth overflows the stack."""
    from lark import UnexpectedInput  # here, since executors lack it

    if len(formula) > LONGEST:
        raise DataError(
            f"The formula has {len(formula):,} characters, and the limit is {LONGEST:,}. Give "
            "plain columns in --covariates, which takes patterns such as 'dx_*'."
        )
    try:
        return list(_parser().parse(formula).iter_subtrees())
    except UnexpectedInput as fault:
        start = fault.pos_in_stream or 0
        word = str(getattr(fault, "token", formula[start : start + 1]))
    problem = f"{word[:40]!r} is not expected."
    remedy = _ON_SIGNS.get(word, f"Look for a missing operator or term. {_SPELLING}")
    if not word:
        start, problem = len(formula.rstrip()), "it ends too soon."
        is_open = formula.count("(") > formula.count(")")
        remedy = "A bracket is never closed." if is_open else "A term should follow."
    raise Node("text", word, formula, start, start + len(word)).error(problem, remedy)


@functools.cache
def _parser() -> Lark:
    from lark import Lark

    return Lark(_GRAMMAR, parser="lalr", lexer="basic", maybe_placeholders=True)


def _node(formula: str, scope: Scope, kind: Any, parts: list[Any]) -> Node:
    """`kind` is the rule's name, and each part is a node or one of the grammar's tokens."""
    nodes = tuple(part for part in parts if isinstance(part, Node))
    tokens = [str(part) for part in parts if not isinstance(part, Node)]
    text = "^" if tokens[0] == "**" else tokens[0]
    if kind == "named":
        return replace(nodes[0], keyword=text)
    if kind == "sum":
        text = "+" + "".join(tokens)
    elif kind == "text":
        text = re.sub(r"\\(.)", r"\1", text[1:-1])
    elif kind == "name":
        kind = "number" if text in _CONSTANTS else "dot" if text == "." else kind
        text = text.strip("`")
    start = parts[0].start if isinstance(parts[0], Node) else parts[0].start_pos
    end = parts[-1].end if isinstance(parts[-1], Node) else parts[-1].end_pos
    depth = 1 + max((node.depth for node in nodes), default=0)
    node = Node(kind, text, formula, start, end, scope, nodes, depth=depth)
    if depth > DEEPEST:
        raise node.error(
            f"this is nested over {DEEPEST} deep.", "Simplify it, or make the column beforehand."
        )
    return node
