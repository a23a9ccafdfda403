"""Turn one typed dataclass into Python keywords, command-line flags and config keys."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import inspect
import math
import numbers
import os
import re
import sys
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeVar

import numpy as np

from spark_daccox.errors import DataError

if typing.TYPE_CHECKING:
    from _typeshed import DataclassInstance

D = TypeVar("D", bound="DataclassInstance")
F = TypeVar("F", bound=Callable[..., object])

COMMA_HINT = r" In a list, write a comma that is part of a value as \, unless it is in brackets."
_PASSWORD = re.compile(r"(?<=://)[^/@:]*:[^@]*(?=@)")
_TOKEN = re.compile(r"([?&][\w-]*(?:sig|signature|token|secret|key|password)=)[^&]*", re.IGNORECASE)
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_WORD = r"""[^\s'"(-]\S*?(?=[.,:;)]*(?:\s|$))"""
# A user's quoted value, which is passed over, or a flag and what may be its value.
_PIECE = re.compile(
    rf"(?<!\w){_QUOTED}(?!\w)"
    rf"|(?<![^\s(])--(?P<flag>[a-z][a-z0-9-]*)(?=[.,:;)]*(?:\s|$))(?: (?P<next>{_QUOTED}|{_WORD}))?"
)


def option(default: object, help: str, metavar: str | None = None, unless: str = "") -> Any:
    """Declare a field. `default` is `dataclasses.MISSING` for a required one.

    Required text is left empty if the option named in `unless` is given in its place.
    """
    metadata = {"help": help, "metavar": metavar, "unless": unless}
    if isinstance(default, dict):
        return dataclasses.field(default_factory=dict, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    by_fold = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), by_fold, n=1)
    return f" Did you mean {by_fold[close[0]]!r}?" if close else ""


def build(cls: type[D], values: Mapping[str, object]) -> D:
    """Make the dataclass from keywords, flags or config keys, converting and checking each."""
    kind = kinds(cls)
    fields = {field.name: field for field in dataclasses.fields(cls)}
    for name in values:
        if name not in fields:
            # R's subset has nothing to do with --subsets.
            is_r_s = name == "subset" and not str(values[name]).isdigit()
            hint = " Filter the table with --where." if is_r_s else suggestion(name, fields)
            raise DataError(f"There is no option {name!r}.{hint}")
    given = {
        name: _convert(name, value, kind[name])
        for name, value in values.items()
        if value is not None
    }
    for name, field in fields.items():
        if name not in given and _default(field) is dataclasses.MISSING:
            if field.metadata["unless"] not in given:
                raise DataError(f"Give {flag(name)}: {field.metadata['help']}.")
            given[name] = ""
    return cls(**given)


def names(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


_type_hints: Callable[[type], dict[str, Any]] = functools.cache(typing.get_type_hints)


def kinds(cls: type) -> dict[str, Any]:
    """Each field's type, leaving aside that it may be None."""
    hints = _type_hints(cls)
    return {name: _required_type(hints[name]) for name in names(cls)}


def keywords(cls: type, arguments: Mapping[str, Any]) -> dict[str, object]:
    """From the `locals()` of a function that lists each field, and then takes `**unknown`."""
    return {name: arguments[name] for name in names(cls)} | arguments["unknown"]


def changed(options: DataclassInstance) -> dict[str, object]:
    """The fields that are not at their default, the required ones first."""
    required: dict[str, object] = {}
    others = {}
    for field in dataclasses.fields(options):
        value, default = getattr(options, field.name), _default(field)
        if default is dataclasses.MISSING:
            required |= {field.name: value} if value != "" else {}
        elif type(value) is not type(default) or value != default:  # a table has no plain ==
            others[field.name] = value
    return required | others


def plain(value: Any) -> Any:
    """Built-in types only, and no URI's password or token: what is saved is passed on."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    if isinstance(value, (str, os.PathLike)):
        text = str(value)
        return _TOKEN.sub(r"\1REMOVED", _PASSWORD.sub("REMOVED", text)) if "://" in text else text
    return value.item() if isinstance(value, np.generic) else value


def with_help(cls: type) -> Callable[[F], F]:
    """Add to a function's docstring the help of those of its keywords that are fields."""
    helps = {field.name: field.metadata["help"] for field in dataclasses.fields(cls)}

    def add(function: F) -> F:
        lines = [f"- `{name}`: {helps[name]}" for name in function.__kwdefaults__ or ()]
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", *lines])
        return function

    return add


def read_config(path: str) -> dict[str, object]:
    """The keys of a TOML file, which may be spelt with hyphens or underscores."""
    if sys.version_info >= (3, 11):
        import tomllib
    else:
        import tomli as tomllib

    try:
        with open(path, encoding="utf-8-sig") as file:
            config = tomllib.loads(file.read())
    except OSError as error:
        raise DataError(f"Cannot read --config {path}: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise DataError(f"--config {path} is not TOML in UTF-8: {error}. Correct it.") from None
    return {key.replace("-", "_"): value for key, value in config.items()}


def _default(field: dataclasses.Field[object]) -> object:
    return {} if field.default_factory is dict else field.default


def _required_type(hint: Any) -> Any:
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return next(kind for kind in typing.get_args(hint) if kind is not type(None))
    return hint


def _items(value: object) -> list[object]:
    if isinstance(value, str):
        return [word.strip() for word in _split(value) if word.strip()]
    return list(value) if isinstance(value, Iterable) else [value]


def _split(text: str) -> list[str]:
    """At commas, but for those in brackets or after a backslash."""
    commas: list[int] = []
    opened: list[int] = []  # how many commas came before each open bracket
    for mark in re.finditer(r"[][()]|(?<!\\),", text):
        if mark[0] == ",":
            commas.append(mark.start())
        elif mark[0] in "([":
            opened.append(len(commas))
        elif opened:  # either kind closes either, as in (0, 70]
            del commas[opened.pop() :]
    spans = zip([-1, *commas], [*commas, len(text)], strict=True)
    return [text[after + 1 : end].replace("\\,", ",") for after, end in spans]


def _convert(name: str, value: object, kind: Any) -> object:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is tuple:
        return tuple(_convert(name, item, arguments[0]) for item in _items(value))
    if origin is dict:
        if not isinstance(value, Mapping):
            pairs = [str(item).partition("=") for item in _items(value)]
            if not all(equals for _, equals, _ in pairs):
                hint = COMMA_HINT if pairs[0][1] else ""
                raise DataError(f"{flag(name)} takes NAME=VALUE pairs, not {value!r}.{hint}")
            value = {key.strip(): item.strip() for key, _, item in pairs}
        return {str(key): _convert(name, item, arguments[1]) for key, item in value.items()}
    if origin is Literal:
        if str(value) not in arguments:
            raise DataError(f"{flag(name)} takes one of {', '.join(arguments)}, not {value!r}.")
        return str(value)
    return value if kind is Any else _scalar(name, value, kind)


def _scalar(name: str, value: Any, kind: type) -> object:
    if kind is bool and isinstance(value, bool):
        return value
    if kind is str and isinstance(value, (str, os.PathLike, numbers.Real)):
        return str(value)
    if kind in (int, float) and not isinstance(value, bool):
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if math.isfinite(number) and (kind is float or number.is_integer()):
            return kind(number)
    wanted = {bool: "true or false", str: "text", int: "a whole number", float: "a number"}[kind]
    raise DataError(f"{flag(name)} takes {wanted}, not {value!r}.")


class Keywords:
    """Messages are written with flags. This turns `--penalty none` into `penalty="none"`."""

    def __init__(self, *classes: type) -> None:
        self._kinds = {name: kind for cls in classes for name, kind in kinds(cls).items()}

    def __call__(self, text: str) -> str:
        return _PIECE.sub(self._piece, text)

    def _piece(self, match: re.Match[str]) -> str:
        name, word = (match["flag"] or "").replace("-", "_"), match["next"] or ""
        rest = f" {word}" if word else ""
        if name == "output":  # the first argument of `save`
            return f"output path{rest}"
        option = name.removeprefix("no_")
        kind = bool if name == "overwrite" else self._kinds.get(option)
        if kind is None or (option != name and kind is not bool):
            return match[0]
        if kind is bool and word != "takes":
            return f"{option}={option == name}{rest}"
        return f"{option}={_value(word, kind) or rest}"


def _value(word: str, kind: object) -> str | None:
    """The word after a flag as Python writes it, or None if it is just the sentence's next."""
    origin, bare = typing.get_origin(kind), word.strip("'\"")
    if origin is typing.Literal:
        choices = word.split("|")
        is_choice = set(choices) <= set(typing.get_args(kind))
        return " or ".join(f'"{choice}"' for choice in choices) if is_choice else None
    if origin is dict:
        items = word.split(",") if word == bare else [word[1:-1]]
        pairs = [item.partition("=") for item in items]
        is_pairs = all(equals for _, equals, _ in pairs)
        return repr({key: value for key, _, value in pairs}) if is_pairs else None
    if re.fullmatch("[a-z]*", word):
        return None
    return word if word != bare or word == "PATH" or kind in (int, float) else f'"{word}"'
