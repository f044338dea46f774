"""From format 2, whose estimators lack some of today's attributes."""

from typing import Any


def from_format_2(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """Add the attributes that the stored fit now gives, and keep those that it had."""
    return (state["_fit"].attributes() | state) if "_fit" in state else state
