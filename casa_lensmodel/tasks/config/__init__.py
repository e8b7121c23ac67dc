"""Turn a task's raw parameters into typed configurations. No other package reads them."""

from collections.abc import Mapping
from typing import Any

Parameters = Mapping[str, Any]
