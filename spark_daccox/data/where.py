"""A filter on rows, or a column's new value, written in the formula's language."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from spark_daccox.data.roles import Roles
from spark_daccox.errors import DataError
from spark_daccox.io.names import find_column
from spark_daccox.terms import calls
from spark_daccox.terms.expression import Expression
from spark_daccox.terms.syntax import Scope, parse


def expression_of(text: str, flag: str, spelling: Callable[[str], str] = str) -> Expression:
    try:
        left, node = parse(text, Scope(lambda name: spelling(name.text)))
        if left is not None:
            raise left.error("there is no ~ here.")
        return calls.expression(node)
    except DataError as error:
        raise DataError(str(error).replace("In the formula", f"In {flag}", 1)) from None


def condition(text: str, columns: Sequence[str] | None = None) -> Expression:
    """With its names as `columns` spell them."""
    example = """Write a condition as in R, such as age < 65 & sex == "f" | !is.na(cci)."""
    try:
        found = expression_of(text, "--where")
    except DataError as error:
        raise DataError(f"{error}\n{example}") from None
    if not (found.columns and (found.is_logical or found.operator in ("column", "ifelse"))):
        raise DataError(f"--where {text!r} is not true or false of each row. {example}")
    if found.has_window:
        raise DataError("--where reads the input's own rows, which have no earlier days.")
    if columns is None:
        return found
    return found.renamed(lambda name: find_column(name, columns, "--where"))


def with_filter(roles: Roles, text: str | None, columns: Sequence[str]) -> Roles:
    if text is None:
        return roles
    where = condition(text, columns)
    for part in where.walk():
        is_match = part.operator == "place" and part.labels and part.column == roles.id
        if is_match or (part.operator in ("==", "!=") and roles.id in part.columns):
            raise DataError(
                f"Column {roles.id!r} is --id, so --where would name patients in the model, and "
                "ids are never saved. Mark those rows in another column, and filter on that."
            )
    quantities = {leaf.column for leaf in where.leaves if leaf.operator != "place"}
    return replace(roles, where=where, may_be_dates=roles.may_be_dates | quantities)
