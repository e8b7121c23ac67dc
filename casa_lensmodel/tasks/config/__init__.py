"""Turn a task's raw parameters into typed configurations. No other package reads them."""

from collections.abc import Mapping
from typing import Any

from casa_lensmodel.base.units import positive

Parameters = Mapping[str, Any]


def optional_positive(parameters: Parameters, name: str, unit: str) -> float | None:
    """Return the parameter `name` as a positive number in `unit`, or None if it is empty or 0."""
    return positive(parameters[name], name, unit) if parameters[name] else None
