"""Blocks cross Spark as rows of fragments, which may come in any order but must all come."""

import pytest
from truth import assert_same_fit, fit, patients

from spark_daccox import limits

pytestmark = pytest.mark.oldest

FRAME, TERMS = patients(6000), ["age", "noise", "o"]  # many fragments to a block


@pytest.fixture
def disturb(spark, monkeypatch):
    """Applies a change to the fragments that leave each of Python's tasks."""
    monkeypatch.setattr(limits, "SCRATCH_SPARE_BYTES", 1 << 60)  # or they would pass in files
    kind, changed = type(spark.range(0)), []

    def wrap(method, change):
        def mapped(*arguments, **keywords):
            rows = method(*arguments, **keywords)
            changed.append("fragment" in rows.columns)
            return change(rows) if changed[-1] else rows

        monkeypatch.setattr(kind, method.__name__, mapped)

    yield lambda change: [wrap(method, change) for method in (kind.mapInPandas, kind.mapInArrow)]
    assert any(changed)


def test_fragments_in_any_order_give_the_fit(disturb):
    disturb(lambda rows: rows.sortWithinPartitions(-rows["place"], -rows["key"]))
    assert_same_fit(*(fit(FRAME, TERMS, subsets=4, engine=e) for e in ("spark", "local")), 1e-9)


@pytest.mark.parametrize("place", ["0", "places - 1"])
def test_a_lost_fragment_ends_the_fit(place, disturb):
    disturb(lambda rows: rows.where(f"places < 4 OR place != {place}"))
    with pytest.raises(Exception, match="block was lost"):
        fit(FRAME, TERMS, subsets=4, engine="spark")
