"""`daccox fit` with --by or [models.NAME], and `daccox table`."""

from __future__ import annotations

from dataclasses import MISSING, dataclass, replace

from spark_daccox.cli import commands, configs
from spark_daccox.cli.configs import CURVES, MODELS, Config
from spark_daccox.errors import DataError
from spark_daccox.io import storage
from spark_daccox.many import study
from spark_daccox.many.collection import INDEX
from spark_daccox.many.models import DacCoxModels
from spark_daccox.model import DacCoxModel
from spark_daccox.options import TableOptions
from spark_daccox.support import settings
from spark_daccox.support.settings import option

SOME_FAILED = 3  # the exit status
_FILES = ("input", "output", "overwrite")


def is_asked(config: Config, flags: Config) -> bool:
    return MODELS in config or CURVES in config or bool((config | flags).get("by"))


def fit(cls: type, config: Config, flags: Config) -> int:
    """A model's section overrides the keys above it, and flags override both."""
    shared = {key: value for key, value in config.items() if key not in (MODELS, CURVES)}
    sections = config.get(MODELS, {"model": {}})
    if not (isinstance(sections, dict) and sections and all(map(str.strip, sections))):
        raise DataError("In --config, each model is a section with a name, such as [models.crude].")
    asked: dict[str, commands.FitCommand | commands.CrossoverCommand] = {}
    for name, keys in sections.items():
        if not isinstance(keys, dict):
            raise DataError(
                f"In --config, {name} under [models] must be a section: [models.{name}]."
            )
        own = configs.section(sections, name) or {}
        try:
            for key in own.keys() & _FILES:
                raise DataError(f"All models share one {key}. Give it above the sections.")
            given = configs.overridden(configs.overridden(shared, own), flags)
            asked[name] = settings.build(cls, given)
        except DataError as error:
            raise DataError(f"In [models.{name}]: {error}" if MODELS in config else error) from None

    first = next(iter(asked.values()))
    if any(command.engine == "spark" for command in asked.values()):
        first = replace(first, engine="spark")
    if CURVES in config and isinstance(first, commands.CrossoverCommand):
        raise DataError("A case-crossover has no survival curves. Take [curves] out of --config.")
    models = {name: (command.for_fit(), command) for name, command in asked.items()}
    with commands.started(first):
        if first.output is not None:
            storage.check_output(first.output, first.overwrite, [c.daily for c in asked.values()])
        fitted = DacCoxModels(study.run(first.input, models, configs.section(config, CURVES)))
        commands.save(fitted, first)
    commands.show(repr(fitted))
    return SOME_FAILED if fitted.failures else 0


@dataclass(frozen=True, kw_only=True)
class TableCommand(TableOptions):
    model: str = option(MISSING, "the folder that fit wrote, for one model or several", "DIR")
    output: str | None = option(None, "a .html, .docx, .tex or .csv file", "PATH")
    overwrite: bool = option(False, "replace an earlier output")


def table(command: TableCommand) -> str:
    kind, decimals = command.kind, command.decimals
    if _has_several(command.model):
        if kind == "attributable":
            raise DataError(
                f"Name one model's folder, or read attributable.csv in {command.model}."
            )
        terms = command.terms or None
        found = DacCoxModels.load(command.model).table(kind, terms=terms, decimals=decimals)
    elif kind == "comparison" or command.terms:
        raise DataError(f"A comparison needs several models, and {command.model} holds one.")
    else:
        found = DacCoxModel.load(command.model).table(kind, decimals=decimals)
    if command.output is None:
        return repr(found)
    found.save(command.output, command.overwrite)
    return f"Wrote {command.output}."


def _has_several(folder: str) -> bool:
    try:
        return bool(storage.read_file(folder, INDEX))
    except DataError:
        return False
