"""One view of the files of every format: named arrays, undecoded and unread."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import listing
from hpc_scdc.io.meshes.cells import Mesh

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Variable:
    """An array as it is stored. A dimension without a name is ""."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[Index], Any]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    chunks: tuple[int, ...] | None = None
    mesh: Mesh | None = None

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    def read(self, index: Index | None = None) -> np.ndarray:
        return np.asarray(self.load((slice(None),) * len(self.shape) if index is None else index))

    def text(self, attribute: str) -> str:
        """An attribute in any letter case as text, "" if absent."""
        spellings = (attribute, *(name for name in self.attrs if name.lower() == attribute.lower()))
        return next((str(plain_value(self.attrs[name])) for name in spellings if name in self.attrs), "").strip(" \0\n")


@dataclass(frozen=True)
class Container:
    """The variables of one file by their paths in it, and its global attributes.

    `anonymous` is true of formats that hold one array and no name for it. `no_maps` are the variables that
    describe a mesh, or have no single value at each of its cells or nodes.
    """

    path: Path
    variables: dict[str, Variable]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    unlimited: frozenset[str] = frozenset()
    anonymous: bool = False
    no_maps: frozenset[str] = frozenset()

    def maps(self) -> list[str]:
        """Names of the variables that could be fields."""
        fields = [n for n, v in self.variables.items() if (len(v.shape) >= 2 or v.mesh) and v.is_numeric]
        return [name for name in fields if name not in self.no_maps]

    def find(self, name: str, key: str, offered: list[str] | None = None) -> Variable:
        """The variable `name`, in any letter case or group.

        `key` is the study key that names it, and `offered` what it could name instead: by default the maps.
        """
        if self.anonymous and len(self.maps()) == 1:
            return self.variables[self.maps()[0]]
        wanted = name.strip("/")
        spellings: list[Callable[[str], str]] = [str, str.casefold, lambda path: path.rpartition("/")[2].casefold()]
        for spell in spellings[: 2 if "/" in wanted else 3]:
            found = [path for path in self.variables if spell(path) == spell(wanted)]
            if len(found) == 1:
                return self.variables[found[0]]
            if found:
                raise InputError(
                    f"{self.path}: '{name}' could be any of {listing(found)}. Set {key} to the exact name."
                )
        kind, offered = ("maps", self.maps()) if offered is None else ("variables", offered)
        raise InputError(
            f"{self.path}: there is no variable '{name}'. Set {key} to one of its {kind}: "
            f"{listing(offered, 20) or '(it has none)'}."
        )

    def beside(self, variable: Variable, name: str) -> Variable | None:
        """The variable `name` in the group of `variable`, or else in the nearest group above."""
        groups = variable.name.split("/")[:-1]
        for depth in range(len(groups), -1, -1):
            if found := self.variables.get("/".join([*groups[:depth], name])):
                return found
        return None


def plain_value(value: Any) -> Any:
    """An attribute as plain text, a number or a list."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has its own kinds, down to a bare RuntimeError.
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(
            f"{path}: cannot be read ({cause}). If it is damaged or truncated, copy or write it again."
        ) from error


def refuse_truncated(path: Path, needed: int) -> None:
    if (size := path.stat().st_size) < needed:
        raise InputError(f"{path}: truncated, with {size:,} of {needed:,} bytes. Copy or write it again.")


def pickle_error(path: Path, name: str) -> InputError:
    return InputError(
        f"{path}: '{name}' holds pickled Python objects, which could run code and are never "
        "loaded. Save it as a plain numeric array."
    )
