"""Holding a measurement against its limit."""

from cesjax.checks.faults import Fault, Kind
from cesjax.checks.settings import SETTINGS
from cesjax.checks.shifts import Gap


def above(kind: Kind, value: float | None, limit: float, message: str) -> list[Fault]:
    """A fault, with `value` formatted into the message, unless it is within the limit or None."""
    if value is None or value <= limit:
        return []
    return [Fault(kind, float(value), limit, message.format(value))]


def apart(kind: Kind, found: Gap | None, message: str) -> list[Fault]:
    if found is None:
        return []
    return above(
        kind, found.mean, SETTINGS.mean_gap, message.format("a mean differs by {:.2g} sd")
    ) or above(
        kind, found.unshared, SETTINGS.unshared_mass, message.format("they differ in {:.0%} of it")
    )
