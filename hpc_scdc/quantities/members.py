"""The statistics take each scenario and region of a quantity as a quantity of its own. Files have them as axes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

REGION = "region"
Labels = dict[str, str | int]


@dataclass(frozen=True)
class Member:
    name: str
    """The quantity's, in the study file."""
    labels: Labels = field(default_factory=dict)
    """Along each control, and then along `region`."""

    def of(self, dataset: xr.Dataset) -> xr.DataArray:
        """Its part of a file's variable."""
        whole = dataset[self.name]
        return whole.sel(
            {axis: str(label) if whole[axis].dtype.kind in "OU" else label for axis, label in self.labels.items()}
        )

    def without(self, *axes: str) -> Member:
        return Member(self.name, {axis: label for axis, label in self.labels.items() if axis not in axes})


def along_labels(parts: Sequence[tuple[Labels, xr.Dataset]]) -> xr.Dataset:
    """The members of one quantity, with a leading axis for each of their labels. What one lacks is NaN."""
    import xarray as xr

    if (axis := next(iter(parts[0][0]), None)) is None:
        return parts[0][1]
    groups: dict[str | int, list[tuple[Labels, xr.Dataset]]] = {}
    for labels, dataset in parts:
        groups.setdefault(labels[axis], []).append(({key: labels[key] for key in labels if key != axis}, dataset))
    inner = [along_labels(each) for each in groups.values()]
    names = dict.fromkeys(name for each in inner for name, values in each.data_vars.items() if values.ndim)
    joined = xr.concat(inner, axis, data_vars=list(names), coords="minimal", compat="override", join="outer")
    return joined.assign_coords({axis: list(groups)})
