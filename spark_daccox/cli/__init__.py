"""The command line: flags and config files in, an exit status out."""

from __future__ import annotations

import argparse
import dataclasses
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args, get_origin

from spark_daccox.claims import command as cohort
from spark_daccox.cli import commands, configs, several
from spark_daccox.errors import ConvergenceError, DacCoxWarning, DataError, wording
from spark_daccox.simulate import command as simulate
from spark_daccox.study import command as study
from spark_daccox.support import settings
from spark_daccox.version import __version__

__all__ = ["main"]

_COMMANDS: dict[str, tuple[type, Callable[[Any], str], str]] = {
    "fit": (commands.FitCommand, commands.fit, "fit a sparse Cox model, or several"),
    "case-crossover": (commands.CrossoverCommand, commands.fit, "fit a case-crossover, or several"),
    "table": (several.TableCommand, several.table, "write a model's table for a paper"),
    "predict": (commands.PredictCommand, commands.predict, "add predictions to a table's rows"),
    "evaluate": (commands.EvaluateCommand, commands.evaluate, "judge a model on a table"),
    "validate": (commands.ValidateCommand, commands.validate, "score a fit out of fold"),
    "evaluate-risk": (commands.RiskCommand, commands.risk, "score a column of risks"),
    "standardize": (commands.StandardizeCommand, commands.standardize, "compare mean risks"),
    "curves": (commands.CurvesCommand, commands.curves, "draw survival curves by group"),
    "balance": (commands.BalanceCommand, commands.balanced, "compare groups' covariates"),
    "tests": (commands.ModelCommand, commands.tests, "test each of a model's variables"),
    "contrast": (commands.ContrastCommand, commands.contrast, "compare two profiles' hazards"),
    "effect": (commands.EffectCommand, commands.effect, "draw a column's hazard ratio"),
    "lags": (commands.LagsCommand, commands.lags, "draw a daily column's effect by lag"),
    "effects": (commands.EffectsCommand, commands.by_group, "give a column's effect by group"),
    "attributable": (commands.ChangesCommand, commands.attributable, "count the avoidable events"),
    "cohort": (cohort.CohortOptions, cohort.run, "build a readmission cohort from claims"),
    "simulate": (simulate.SimulateOptions, simulate.simulate, "write data with known effects"),
    "study": (study.StudyOptions, study.run, "run the paper's simulation study"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """0 when done, 2 for bad input or options, 130 if interrupted, and 1 for anything else.

    It is 3 if only some of several models could be fitted.
    """
    argv = sys.argv[1:] if argv is None else argv
    try:
        flags = vars(_parser(argv).parse_args(argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    flags = {k: ",".join(value) if isinstance(value, list) else value for k, value in flags.items()}
    name = flags.pop("command")
    cls, run, _ = _COMMANDS[name]
    try:
        with warnings.catch_warnings(), wording(str):  # flags stay flags
            warnings.simplefilter("always", DacCoxWarning)
            warnings.showwarning = _show_warning
            config = settings.read_config(flags.pop("config")) if "config" in flags else {}
            config = configs.for_command(name, cls, config)
            if run is commands.fit and several.is_asked(config, flags):
                return several.fit(cls, config, flags)
            commands.show(run(settings.build(cls, configs.overridden(config, flags))))
    except (DataError, ConvergenceError, MemoryError, OSError) as error:
        print(f"error: {error or type(error).__name__}", file=sys.stderr)
        return 2 if isinstance(error, DataError) else 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except Exception:
        traceback.print_exc()
        return 1
    return 0


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    """Only the command that is named gets its flags, which are slow to make."""
    parser = argparse.ArgumentParser(
        "daccox", description="Divide-and-conquer sparse Cox regression.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"spark-daccox {__version__}")
    choices = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (cls, _, text) in _COMMANDS.items():
        # No abbreviations: a later flag would break a script that used one.
        command = choices.add_parser(
            name,
            help=text,
            description=f"{text[0].upper()}{text[1:]}.",
            usage="%(prog)s [options]",
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,  # so that a config file can fill what is not given
        )
        command.add_argument("--config", metavar="FILE", help="a TOML file; flags override it")
        if name in argv:
            _add_flags(command, cls)
        # R's, so that it is refused with the way out.
        command.add_argument("--subset", help=argparse.SUPPRESS)
    return parser


def _add_flags(parser: argparse.ArgumentParser, cls: type) -> None:
    for field, kind in zip(dataclasses.fields(cls), settings.kinds(cls).values(), strict=True):
        text = field.metadata["help"]
        how: dict[str, Any] = {"metavar": field.metadata["metavar"]}
        if kind is bool:
            how = {"action": argparse.BooleanOptionalAction}
        elif get_origin(kind) is Literal:
            how["metavar"] = "|".join(map(str, get_args(kind)))
        elif get_origin(kind) in (tuple, dict):
            how["action"] = "append"  # or a repeated flag would silently replace its list
        if kind is not bool and isinstance(field.default, (str, int, float)):
            text += f" (default: {field.default})"
        parser.add_argument(settings.flag(field.name), help=text.replace("%", "%%"), **how)


def _show_warning(
    message: Warning | str, category: type[Warning], *where: object, **more: object
) -> None:
    print(f"warning: {message}", file=sys.stderr)
