"""Hide the counts that two fits would give back between them.

Those are a subgroup's, from the total and the other subgroups, and those of the few rows that one
model has and another lacks.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spark_daccox.data.describing import EVERYONE
from spark_daccox.data.life_table import EVENTS, EXITS
from spark_daccox.fit.description import Hidden, to_hide
from spark_daccox.fit.result import Result
from spark_daccox.many.parts import FitKey
from spark_daccox.predict.survival_curves import SurvivalCurves
from spark_daccox.report.small_counts import HIDDEN, cover, is_small

_COUNTS = ["subjects", "events"]
_ALL = frozenset([EVERYONE])
_EXAMPLE = re.compile(r" \(for example, (?:'[^']*'|\"[^\"]*\"|[^()]|\([^()]*\))*\)")
_NUMBER = re.compile(r"('[^']*'|\"[^\"]*\")|(?<![\w.])\d[\d,]*(?<!,)")


def for_saving(reason: str, hide: bool) -> str:
    """A refusal may name a patient as an example, and has counts that it does not mark."""
    reason = _EXAMPLE.sub("", reason)
    return _NUMBER.sub(lambda found: found[1] or f"[{HIDDEN}]", reason) if hide else reason


def hidden_together(
    results: Mapping[FitKey, Result], failed: Collection[FitKey]
) -> dict[FitKey, Result]:
    hidden = {part: result.described().hidden for part, result in results.items()}
    for earlier, later in itertools.combinations(results, 2):
        if earlier[1:] == later[1:]:
            hidden[later] |= _near(results[earlier], results[later])
    for whole, part in itertools.permutations(results, 2):
        if part.level and not whole.level:
            hidden[part] |= _near(results[whole], results[part], _as_level(results[whole], part))
    families: dict[FitKey, list[FitKey]] = {}
    for part in (part for part in results if part.level):
        families.setdefault(part.family, []).append(part)
    before = None
    while hidden != before:  # what one table hides may need cover in another
        before = hidden
        hidden = {
            part: results[part].described().hiding(own).hidden for part, own in before.items()
        }
        for family, parts in families.items():
            lacks = any(part.family == family for part in failed)
            others = [own for other, own in families.items() if other.column != family.column]
            _hide_in_family(parts, others, results, hidden, lacks)

    safe = {}
    for part, result in results.items():
        kin = [results[other] for other in families.get(part.family, [])]
        withheld = [key for key in ("n_dropped", "n_competing") if _any_hidden(kin, key)]
        withheld += ["n_events"] * (EVERYONE in hidden[part].events)
        withheld += ["n_subjects", "n_rows", "n_dropped"] * (EVERYONE in hidden[part].subjects)
        description = replace(result.described(), hidden=hidden[part])
        safe[part] = replace(result, description=description, withheld=tuple(withheld))
    return safe


def _any_hidden(results: Sequence[Result], key: str) -> bool:
    return any(isinstance(result.shown_facts().get(key), str) for result in results)


def _same_outcome(a: Result, b: Result) -> bool:
    names = ("time", "event", "event_value")
    return all(getattr(a.options, name) == getattr(b.options, name) for name in names)


def _near(earlier: Result, later: Result, counts: pd.DataFrame | None = None) -> Hidden:
    """The rows whose counts differ by a few. `counts` stand in for the earlier model's."""
    counts = earlier.described().table if counts is None else counts
    gaps = (counts[_COUNTS] - later.described().table[_COUNTS]).dropna()
    tells = is_small(gaps["events"]) | is_small(gaps["subjects"] - gaps["events"])
    # One outcome may hold another, as "readmission or death" does. They then share their times.
    events = gaps.index[tells & (earlier.options.time == later.options.time)]
    return Hidden(frozenset(gaps.index[is_small(gaps["subjects"])]), frozenset(events))


def _as_level(whole: Result, part: FitKey) -> pd.DataFrame:
    """What a model of everyone tells of a subgroup's size, by a level or a 0/1 column."""
    shares = whole.described().table.query("is_share")[_COUNTS]
    if (name := f"{part.column}={part.level}") in shares.index:
        return shares.loc[[name]].set_axis([EVERYONE])
    if part.column not in shares.index:
        return shares.iloc[:0]
    counts = shares.loc[[part.column]].set_axis([EVERYONE])
    is_rest = part.level.lower() in ("0", "false")
    return whole.described().table.loc[[EVERYONE], _COUNTS] - counts if is_rest else counts


def would_tell(curves: SurvivalCurves, results: Mapping[FitKey, Result]) -> bool:
    """The numbers at risk give each group's size, and so the total's."""
    table, groups = curves._table, curves._observed.groups
    sizes, events = (np.bincount(table.group, table.sums[:, k]) for k in (EXITS, EVENTS))
    own = {FitKey(""): sizes.sum()}
    for column in groups:
        by_level = pd.Series(sizes[groups.index]).groupby(groups[column].to_numpy()).sum()
        own |= {FitKey("", column, str(level)): size for level, size in by_level.items()}
    gaps = []
    for (group, size), (part, result) in itertools.product(own.items(), results.items()):
        if group[1:] == part[1:]:
            gaps.append(size - float(result.facts["n_rows"]))
        elif not part.level:
            gaps += list(size - _as_level(result, group)["subjects"])
    withholds = any(result.withheld for result in results.values())
    return withholds or bool(is_small(np.r_[sizes, events, gaps]).any())


def _hide_in_family(
    parts: list[FitKey],
    others: list[list[FitKey]],
    results: Mapping[FitKey, Result],
    hidden: dict[FitKey, Hidden],
    lacks: bool,
) -> None:
    """`others` are the subgroups of other columns, which add up to totals too.

    `lacks` says that some subgroup has no result, and so is likely to be small.
    """
    tables = [results[part].described().table for part in parts]
    wholes = [part for part in results if not part.level]
    totals = [
        _as_total([results[part] for part in some], results[parts[0]], tables)
        for some in (*([whole] for whole in wholes), *others)
    ]
    # Each subgroup is a level of a factor, whose counts a model of everyone may show too.
    rows = [frozenset([f"{part.column}={part.level}", part.column]) for part in parts]
    for whole, (part, own) in itertools.product(wholes, zip(parts, rows, strict=True)):
        own &= frozenset(results[whole].described().table.query("is_share").index)
        hidden[part] |= _carried(hidden[whole], own, _ALL)
        hidden[whole] |= _carried(hidden[part], _ALL, own)

    sizes = np.array([table.loc[EVERYONE, _COUNTS] for table in tables], float)
    rests = [total.loc[EVERYONE, _COUNTS].to_numpy(float) - sizes.sum(axis=0) for total in totals]
    known = Hidden(_uneven_codes(tables))
    for whole in wholes:
        known |= Hidden(hidden[whole].subjects - _ALL, hidden[whole].events - _ALL)
    for layer in _COUNTS:
        tells = _tells(np.array([*sizes, *rests]), layer)
        is_few = is_small(tells[len(parts) :]).any() or lacks
        counts = np.array([*tells[: len(parts)], np.full(tells.shape[1], float(is_few))])
        seeds = [EVERYONE in getattr(hidden[part], layer) for part in parts]
        is_hidden = cover(counts, np.array([*seeds, False]))[:-1]
        for part in itertools.compress(parts, is_hidden):
            hidden[part] |= Hidden(**{layer: _ALL})
        shown = list(itertools.compress(tables, ~is_hidden))
        # What the total less those shown would leave is one more subgroup.
        left = [_less(total, shown) for total in (_sum(tables), *totals)]
        columns = [t.assign(events=0) if layer == "subjects" else t for t in (*shown, *left)]
        for part in itertools.compress(parts, ~is_hidden):
            known |= Hidden(**{layer: getattr(hidden[part], layer)})
        if shown:
            known |= Hidden(**{layer: getattr(to_hide(columns, known), layer)})
    for part, table in zip(parts, tables, strict=True):
        own = frozenset(table.index)
        hidden[part] |= Hidden(known.subjects & own, known.events & own)


def _carried(hidden: Hidden, rows: frozenset[str], to: frozenset[str]) -> Hidden:
    return Hidden(*(to if rows & layer else frozenset() for layer in vars(hidden).values()))


def _tells(sizes: np.ndarray, layer: str) -> np.ndarray:
    subjects, events = sizes.T
    return subjects[:, None] if layer == "subjects" else np.c_[events, subjects - events]


def _uneven_codes(tables: Sequence[pd.DataFrame]) -> frozenset[str]:
    """A code that is too rare for a term in one subgroup may have a small count there."""
    codes = [set(table.index[table["is_share"] & (table["factor"] == "")]) for table in tables]
    return frozenset(set.union(*codes) - set.intersection(*codes))


def _sum(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    how = dict.fromkeys(_COUNTS, "sum") | {"is_share": "first", "factor": "first"}
    return pd.concat(tables).groupby(level=0, sort=False).agg(how)


def _less(total: pd.DataFrame, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    parts = sum(table[_COUNTS].reindex(total.index, fill_value=0) for table in tables)
    return total.assign(**total[_COUNTS] - parts)


def _as_total(whole: list[Result], subgroup: Result, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The subgroups' sum, but with the counts of fits that cover everyone where they have them."""
    total = _sum(tables)
    own = _sum([result.described().table for result in whole]).reindex(total.index)
    names = _COUNTS if _same_outcome(whole[0], subgroup) else _COUNTS[:1]
    return total.assign(**own[names].fillna(total[names]))
