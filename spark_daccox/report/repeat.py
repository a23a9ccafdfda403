"""The command, and the Python, that repeat a fit."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from typing import Any

from spark_daccox.support.settings import flag, plain

PLACEHOLDER = "YOUR_TABLE"


def command(options: Mapping[str, Any], source: str | None) -> str | None:
    """For a POSIX shell. None if a name holds a comma or the like, which a flag cannot carry."""
    lines = ["daccox fit"]
    for name, value in _given({"input": source or PLACEHOLDER, **_keywords(options)}).items():
        if isinstance(value, bool):
            lines.append(flag(name if value else f"no_{name}"))
            continue
        text = _flag_value(value)
        if text is None:
            return None
        # After a space, a value such as -1e3 would be taken for a flag.
        lines.append(flag(name) + ("=" if text.startswith("-") else " ") + shlex.quote(text))
    return " \\\n  ".join(lines)


def python(options: Mapping[str, Any], source: str | None) -> str:
    keywords = "".join(f"    {name}={value!r},\n" for name, value in _keywords(options).items())
    table = repr(plain(source)) if source else PLACEHOLDER
    return f"from spark_daccox import DacCox\n\nmodel = DacCox(\n{keywords}).fit({table})"


def _keywords(options: Mapping[str, Any]) -> dict[str, Any]:
    return _given({k: v for k, v in options.items() if k not in ("input", "output", "overwrite")})


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    values = {name: plain(value) for name, value in options.items()}
    # An empty `censoring_by` asks for one curve, which is not its default.
    return {
        name: value
        for name, value in values.items()
        if value not in (None, [], {}) or (name, value) == ("censoring_by", [])
    }


def _flag_value(value: Any) -> str | None:
    if isinstance(value, dict):
        if any("=" in key for key in value):
            return None
        words = [str(word) for pair in value.items() for word in pair]
        items = [f"{key}={item}" for key, item in value.items()]
    elif isinstance(value, list):
        words = items = [str(item) for item in value]
    else:
        return str(value)
    if any("," in word or word != word.strip() for word in words):
        return None
    return ",".join(items)
