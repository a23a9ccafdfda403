"""Counts and lists as messages word them."""

from collections import Counter
from collections.abc import Collection


def plural(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def listed(names: Collection[str], most: int = 12) -> str:
    return _some([repr(name) for name in list(names)[:most]], len(names))


def counted(counts: Counter[str], most: int = 12) -> str:
    """Such as "age (3 rows), cci (1 row)"."""
    shown = [f"{name} ({plural(count, 'row')})" for name, count in counts.most_common(most)]
    return _some(shown, len(counts))


def _some(shown: list[str], total: int) -> str:
    return ", ".join(shown) + (f" and {total - len(shown):,} more" if total > len(shown) else "")
