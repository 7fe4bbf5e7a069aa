"""The labels of a choice, and how a table's cell or a caller's value is matched to one."""

from collections.abc import Sequence

Label = str | int | float | bool


def label_text(label: Label) -> str:
    """As the study file spells it, without quotes."""
    return str(label).lower() if isinstance(label, bool) else str(label)


def listed(labels: Sequence[Label]) -> str:
    return ", ".join(f"'{label}'" if isinstance(label, str) else label_text(label) for label in labels)
