"""What `daccox tests`, `contrast` and `effect` do. Each needs only a saved model."""

from __future__ import annotations

from dataclasses import MISSING, dataclass
from functools import partial

import numpy as np
import pandas as pd

from spark_daccox.cli.commands import on_weights
from spark_daccox.errors import DataError
from spark_daccox.fit import saving
from spark_daccox.io import storage
from spark_daccox.predict import contrast as contrasts
from spark_daccox.predict import effects
from spark_daccox.predict.model_folder import draw_effect
from spark_daccox.report.rendering import figure_bytes
from spark_daccox.report.shown import shown, shown_tests
from spark_daccox.support.settings import option

_ROWS_SHOWN = 11  # of each curve


@dataclass(frozen=True, kw_only=True)
class TestsCommand:
    model: str = option(MISSING, "the folder that fit wrote", "DIR")
    output: str | None = option(None, "a folder for the result's files", "PATH")
    overwrite: bool = option(False, "replace an earlier output")


@dataclass(frozen=True, kw_only=True)
class ContrastCommand(TestsCommand):
    a: dict[str, str] = option({}, "a profile; part several values with |", "COL=VALUE")
    b: dict[str, str] = option({}, "the profile that it is compared with", "COL=VALUE")
    time: float | None = option(None, "the time, if the effect changes with it", "T")


@dataclass(frozen=True, kw_only=True)
class EffectCommand(TestsCommand):
    variable: str = option(MISSING, "the column whose effect is drawn", "COL")
    reference: str | None = option(None, "the value at which the hazard ratio is 1", "VALUE")
    by: str | None = option(None, "a column to draw groups by, or COL=A|B for some", "COL")
    at: dict[str, str] = option({}, "the values of other columns that it depends on", "COL=VALUE")
    time: float | None = option(None, "the time, if the effect changes with it", "T")
    limits: tuple[float, ...] = option((), "the ends of the range to draw", "LOW,HIGH")


def tests(command: TestsCommand) -> str:
    model = saving.load(command.model)
    return _delivered("tests.csv", shown_tests(model).reset_index(), command) + on_weights(model)


def contrast(command: ContrastCommand) -> str:
    a, b = ({k: text.split("|") for k, text in side.items()} for side in (command.a, command.b))
    if not (a and b):
        raise DataError("Give --a and --b, the profiles to compare, such as age=80 and age=70.")
    model = shown(saving.load(command.model))
    table = contrasts.contrast(model, a, b, command.time)
    given = {
        f"{side}_{name}": values * (len(table) // len(values))
        for side, profile in (("a", a), ("b", b))
        for name, values in profile.items()
    }
    table = pd.concat([pd.DataFrame(given), table], axis=1)
    return _delivered("contrast.csv", table, command) + on_weights(model)


def effect(command: EffectCommand) -> str:
    name, equals, values = (command.by or "").partition("=")
    model = shown(saving.load(command.model))
    found = effects.effect(
        model,
        command.variable,
        command.reference,
        {name: values.split("|")} if equals else name,
        command.at,
        command.time,
        command.limits or None,
    )
    table, n_groups = found.table, found.table["group"].nunique()
    table = table if n_groups > 1 else table.drop(columns="group")
    if command.output is not None:
        files, draw = {"effect.csv": storage.csv_bytes(table)}, partial(draw_effect, found)
        files |= {f"effect.{form}": figure_bytes(draw, form) for form in ("png", "pdf")}
        _write(files, command)
    size = len(table) // n_groups
    rows = np.linspace(0, size - 1, _ROWS_SHOWN).round() if found.is_curve else np.arange(size)
    heading = ", at ".join(filter(None, [found.reference, ", ".join(found.held)]))
    text = _text(table[np.isin(table.index % size, rows)])
    return f"Against {found.label} = {heading}:\n{text}{on_weights(model)}"


def _delivered(name: str, table: pd.DataFrame, command: TestsCommand) -> str:
    _write({name: storage.csv_bytes(table)}, command)
    return _text(table)


def _text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, na_rep="", float_format="{:.4g}".format)


def _write(files: dict[str, bytes], command: TestsCommand) -> None:
    if command.output is not None:
        storage.check_output(command.output, command.overwrite, [command.model])
        storage.write_folder(command.output, files, command.overwrite)
