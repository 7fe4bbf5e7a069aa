"""The presets: settings laid under the study's own. `default` is the sections' defaults."""

from typing import Any

PRESETS: dict[str, dict[str, dict[str, Any]]] = {"default": {}, "quick": {}, "paper": {}}
