"""One config file for a whole study: keys for a fit, and sections for models and other commands."""

from __future__ import annotations

from collections.abc import Mapping

from spark_daccox.errors import DataError
from spark_daccox.support import settings

Config = dict[str, object]
MODELS, CURVES, COHORT, VALIDATE = "models", "curves", "cohort", "validate"
_OTHER_COMMANDS = (COHORT, VALIDATE, "balance")


def section(config: Mapping[str, object], name: str) -> Config | None:
    found = config.get(name)
    if found is not None and not isinstance(found, dict):
        raise DataError(f"In --config, {name} must be a section, written [{name}].")
    return None if found is None else {k.replace("-", "_"): value for k, value in found.items()}


def for_command(command: str, cls: type, config: Config) -> Config:
    """The cohort takes its own section, and the others add theirs to what they share with a fit."""
    if command == "fit":
        return {key: value for key, value in config.items() if key not in _OTHER_COMMANDS}
    own = section(config, command) if command in (CURVES, *_OTHER_COMMANDS) else None
    if own is None:
        return config
    shared = set(settings.names(cls)) - {"output", "by"} if command != COHORT else set()
    if shared and "imputations" in config.keys() - shared and not own.keys() & {"input", "where"}:
        raise DataError(
            f"The input has imputations, which daccox {command} would count as more subjects. "
            f'In [{command}], choose one, as with where = "{config["imputations"]} == 1".'
        )
    return {key: value for key, value in config.items() if key in shared} | own


def overridden(config: Config, flags: Config) -> Config:
    """Either way of choosing subsets overrides both."""
    rivals = {"subsets", "subset_column"}
    if rivals & set(flags):
        config = {key: value for key, value in config.items() if key not in rivals}
    return config | flags
