"""Small helpers for the sentences that users read."""

from collections.abc import Iterable


def plural(count: int, noun: str) -> str:
    """Return `noun` as it reads for `count` things."""
    return noun if count == 1 else f"{noun}s"


def listed(items: Iterable[object]) -> str:
    """Join `items` with commas."""
    return ", ".join(map(str, items))


def and_more(first: object, count: int) -> str:
    """Name the first of `count` things, and say how many others there are."""
    return str(first) if count == 1 else f"{first} and {count - 1:,} more"
