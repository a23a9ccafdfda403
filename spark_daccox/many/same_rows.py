"""Fit a smaller model again on a larger one's rows.

Beside an adjusted model that lost rows to missing values, a crude one differs for two reasons: the
adjustment and the rows. On the same rows only the first is left.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from spark_daccox.many.fits import Fits, Request
from spark_daccox.many.parts import FitKey
from spark_daccox.terms.expression import inputs_of

_NAME = "{} on the rows of {}"


def add_same_rows(
    fits: Fits, requests: Sequence[Request], fit: Callable[[list[Request]], Fits]
) -> None:
    """Each new model stands after the one that it repeats."""
    asked = [request.name for request in requests]
    pairs = {
        name: (small, large, parts)
        for small in requests
        for large, parts in _largest(small, requests, fits)
        if (name := _NAME.format(small.name, large)) not in asked
    }
    if not pairs:
        return
    more = fit([_request(name, small, parts, fits) for name, (small, _, parts) in pairs.items()])
    for part, result in more.results.items():
        small, large, _ = pairs[part.model]
        label = _NAME.format(*(result.labels.get(name, name) for name in (small.name, large)))
        fits.results[part] = replace(result, labels={part.model: label, **result.labels})
    for part in more.failures:
        fits.warnings[part] = ["It could not be fitted, and is not shown."]
    place = {name: (i, 0) for i, name in enumerate(asked)}
    place |= {name: (asked.index(small.name), 1) for name, (small, _, _) in pairs.items()}
    fits.results = dict(sorted(fits.results.items(), key=lambda item: place[item[0].model]))
    fits.tests |= more.tests
    fits.added = list(pairs)


def _largest(
    small: Request, requests: Sequence[Request], fits: Fits
) -> Iterator[tuple[str, list[FitKey]]]:
    """Of the models that add to `small` and lose rows, those that no other one adds to."""
    larger = {large.name: parts for large in requests if (parts := _with_fewer(small, large, fits))}
    seen = []
    for name, parts in larger.items():
        losses = {part[1:]: fits.readings[part].dropped for part in parts}
        is_within = all(
            any(
                (same := part._replace(model=other)) in own
                and _columns(part, fits) < _columns(same, fits)
                for other, own in larger.items()
            )
            for part in parts
        )
        if losses not in seen and not is_within:
            seen.append(losses)
            yield name, parts


def _with_fewer(small: Request, large: Request, fits: Fits) -> list[FitKey]:
    """The fits in which `large` adds to `small` and has fewer rows, with their fellow subgroups."""
    pairs = {
        part: (fits.readings[own], fits.readings[part])
        for part in large.parts
        if {part, own := part._replace(model=small.name)} <= fits.results.keys()
        and _extends(part, own, fits)
    }
    families = {part.family for part, (own, other) in pairs.items() if other.n_rows < own.n_rows}
    return [part for part in pairs if part.family in families]


def _extends(large: FitKey, small: FitKey, fits: Fits) -> bool:
    """Whether it has the same outcome, and reads every column that the other adjusts for."""
    more, fewer = (fits.readings[part].parsing for part in (large, small))
    own = fewer.roles
    adjusted = inputs_of([*own.covariates, *own.strata, *filter(None, [own.codes])], own.derived)
    outcomes = {(p.roles.time, p.roles.event, str(p.event_value)) for p in (more, fewer)}
    return len(outcomes) == 1 and set(adjusted) <= _columns(large, fits)


def _columns(part: FitKey, fits: Fits) -> set[str]:
    return set(fits.readings[part].parsing.roles.columns())


def _request(name: str, small: Request, parts: Sequence[FitKey], fits: Fits) -> Request:
    within = {part._replace(model=name): fits.readings[part].parsing for part in parts}
    cuts = [
        replace(cut, levels=levels)
        for cut in small.cuts
        if (levels := tuple(part.level for part in parts if part.column == cut.column))
    ]
    options = replace(small.options, missing="drop")
    return Request(name, options, cuts, FitKey(name) in within, within)
