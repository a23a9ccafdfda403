"""Search all that a study exports for arithmetic that gives back a count from 1 to 10.

The study is run several times, with other small counts planted in it. An attack is one sum or
difference of up to three published numbers that gives the same planted count in every run.
"""

import csv
import html
import json
import re
from collections import Counter
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from spark_daccox import DacCox, fit_many, survival_curves
from spark_daccox.claims import plot_attrition

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

RUNS = 5
SECRETS = ["state", "flag's events", "missing age", "subgroup", "day's events", "excluded"]
NUMBER = re.compile(r"<11|hidden|\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")
SIZES = ("n", "subjects")


def cohort(rng, few):
    """A state and a subgroup are small, as are a flag's events and those of day 15."""
    sizes = dict(zip(["CA", "OR", "NY", "VT"], rng.integers(150, 400, 4), strict=True))
    state = rng.permutation(np.repeat([*sizes, "AK"], [*sizes.values(), few["state"]]))
    n = len(state)
    age, time = rng.normal(size=n), np.ceil(rng.exponential(45, n))
    time[time == 15] = 16
    time[np.flatnonzero(time > 15)[: few["day's events"]]] = 15
    event = time <= 30
    flag = [*np.flatnonzero(event)[: few["flag's events"]], *np.flatnonzero(~event)[:40]]
    age[-few["missing age"] :] = np.nan
    sex = rng.choice(["f", "m"], n).astype(object)
    sex[100 : 100 + few["subgroup"]] = "x"
    table = {"state": state, "region": np.where(np.isin(state, ["NY", "VT"]), "east", "west")}
    table |= {"age": age, "sex": sex, "flag": np.isin(np.arange(n), flag) * 1}
    return pd.DataFrame(table).assign(time=np.minimum(time, 30), event=event * 1)


def export(table, excluded, hide, folder):
    roles = {"time": "time", "event": "event", "hide_small_counts": hide}
    with mock.patch("matplotlib.figure.Figure.savefig"):  # only their captions are searched
        by_area = DacCox(covariates="flag,region,state", penalty="none", **roles).fit(table)
        by_area.save(folder / "fit")
        by_area.evaluate(table, times=[14, 15]).save(folder / "evaluation")
        models = {name: DacCox(covariates=name, **roles) for name in ("flag", "flag,age")}
        # Unhidden, the search must succeed, and it does without the subgroups' many pages.
        by = {"by": {"flag": "sex"}, "overall": True} if hide else {}
        fit_many(table, models, **by).save(folder / "models")
        survival_curves(table, times=[0, 15, 30], **roles).save(folder / "curves")
        survival_curves(table, by="sex", times=[0], **roles).save(folder / "curves by sex")
    removed = np.array([0, 300, excluded, 70])
    remaining = len(table) + removed.sum() - removed.cumsum()
    attrition = pd.DataFrame({"rule": list("abcd"), "removed": removed, "remaining": remaining})
    plot_attrition(attrition, hide_small_counts=hide).savefig(folder / "flow.svg")


def leaves(value, path=()):
    if isinstance(value, (dict, list)):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, (*path, key))
    else:
        yield path, str(value)


def cells(file):
    """Each piece of text, under a name that it has in every run."""
    text = file.read_text(encoding="utf-8")
    if file.suffix == ".json":
        yield from (cell for cell in leaves(json.loads(text)) if "checksum" not in cell[0])
    elif file.suffix == ".csv":
        yield from leaves(list(csv.DictReader(text.splitlines())))
    else:
        text = re.sub(r"<(style|script|metadata)\b.*?</\1>", "", text, flags=re.DOTALL)
        seen = Counter()
        for line in html.unescape(re.sub(r"<[a-z/!?][^>]*>", " ", text)).splitlines():
            seen[words := NUMBER.sub("#", line)] += 1
            yield (words, seen[words]), line


def published(folder):
    """Every count, and each share or risk times the size of its row or of the cohort."""
    found = {}
    for file in sorted(folder.rglob("*")):
        if file.suffix in (".csv", ".json", ".html", ".tex", ".txt", ".svg"):
            for name, text in cells(file):
                for place, number in enumerate(NUMBER.findall(text)):
                    if number[0].isdigit():
                        key = str(file.relative_to(folder)), *name, place
                        found[key] = float(number.replace(",", ""))
    counts = {key: value for key, value in found.items() if value.is_integer() and value < 1e6}
    for key, share in found.items():
        if key[-2] in ("risk", "observed", "mean"):
            for size in [("fit/model.json", "n_subjects", 0), *((*key[:-2], n, 0) for n in SIZES)]:
                if size in found:
                    counts[key, size] = round(share * found[size])
    return counts


def attacks(runs, secrets):
    """The number of ways to get each secret in every run, found by hashing each number's values."""
    values = [[run[key] for run in runs] for key in set.intersection(*map(set, runs))]
    mix = np.random.default_rng(0).integers(1 << 40, size=len(runs))
    one = np.unique(np.array(values, np.int64) @ mix)
    one = np.r_[0, one, -one]
    two = np.sort(np.add.outer(one, one), axis=None)
    wanted = np.array(secrets) @ mix - one[:, None]
    return (np.searchsorted(two, wanted, "right") > np.searchsorted(two, wanted)).sum(axis=0)


@pytest.mark.parametrize("hide", [True, False])
def test_no_sum_or_difference_gives_a_small_count(hide, tmp_path):
    rng, runs = np.random.default_rng(22), []
    planted = pd.DataFrame({name: rng.permutation(10)[:RUNS] + 1 for name in SECRETS})
    for run, few in planted.iterrows():
        (folder := tmp_path / str(run)).mkdir()
        export(cohort(rng, few), few["excluded"], hide, folder)
        runs.append(published(folder))
    found = dict(zip(SECRETS, attacks(runs, planted.T), strict=True))
    # The same counts, in another order, can be found only by chance.
    chance = attacks(runs, np.roll(planted.T, 1, axis=1)).max()
    assert [name for name in SECRETS if found[name] > chance] == ([] if hide else SECRETS)
