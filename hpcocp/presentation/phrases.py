"""Pieces of sentences that the verdict and the report share."""

from collections.abc import Mapping, Sequence
from typing import Any

MOST_LISTED = 40  # names in one line of the verdict


def label(summary: Mapping[str, Any], key: str) -> str:
    """Return an entry of the case's [labels], or nothing."""
    return str((summary["labels"] or {}).get(key, ""))


def in_unit(title: str, unit: str) -> str:
    return f"{title}, in {unit}" if unit else title


def shortened(name: str, most: int) -> str:
    """Cut a user's text to fit into a picture."""
    name = name.encode(errors="replace").decode()
    return name if len(name) <= most else name[: most - 1] + "…"


def joined(items: Sequence[str], most: int = MOST_LISTED) -> str:
    more = f", and {len(items) - most} more in summary.json" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def listed(title: str, items: Sequence[str]) -> list[str]:
    """Return a line that lists the items, or none if there are none."""
    return [f"{title}: {joined(items)}."] if items else []
