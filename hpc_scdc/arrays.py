"""Named arrays: the form in which every fitted thing is stored, and sent between ranks."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

Arrays = dict[str, np.ndarray]
T = TypeVar("T")


def nest(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    start = f"{prefix}/"
    return {name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)}


def numbered(parts: Iterable[Mapping[str, np.ndarray]]) -> Arrays:
    """Each nested under its place."""
    return {name: each for number, part in enumerate(parts) for name, each in nest(str(number), part).items()}


def by_number(arrays: Mapping[str, np.ndarray], count: int) -> list[Arrays]:
    """The inverse of `numbered`."""
    parts: list[Arrays] = [{} for _ in range(count)]
    for key, array in arrays.items():
        number, _, name = key.partition("/")
        parts[int(number)][name] = array
    return parts


def concatenate(parts: list[Arrays]) -> Arrays:
    """Each name's arrays, joined along their first axis."""
    return {name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())}


def in_pieces(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def as_arrays(value: Any) -> Arrays:
    """A dataclass, dict or tuple as flat arrays. It may hold arrays, tensors, numbers, None, and more of its kind.

    All are in C order, because a product rounds by its layout, and a copy that was sent must give the same result.
    """
    if value is None:
        return {}
    if is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value) if each.init}
    if isinstance(value, tuple):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {"": np.asarray(value.detach().cpu().numpy() if hasattr(value, "detach") else value, order="C")}
    return {
        f"{name}/{path}" if path else str(name): array
        for name, part in value.items()
        for path, array in as_arrays(part).items()
    }


def from_arrays(kind: type[T], arrays: Mapping[str, np.ndarray], device: Any = "cpu") -> T:
    """The inverse of `as_arrays`, by the type annotations of `kind`. Tensors are put on `device`."""
    return _rebuilt(kind, dict(arrays), device)


def _rebuilt(kind: Any, arrays: Arrays, device: Any) -> Any:
    def part(name: str) -> Arrays:
        return {"": arrays[name]} if name in arrays else unnest(name, arrays)

    origin, inner = get_origin(kind) or kind, get_args(kind)
    if origin is UnionType:
        return _rebuilt(next(each for each in inner if each is not NoneType), arrays, device) if arrays else None
    if is_dataclass(origin):
        return kind(**{name: _rebuilt(hint, part(name), device) for name, hint in _hints(kind).items()})
    if origin is tuple:
        count = len({name.partition("/")[0] for name in arrays})
        return tuple(_rebuilt(inner[0], part(str(number)), device) for number in range(count))
    if origin is dict:
        return arrays
    if origin in (bool, int, float):
        return kind(arrays[""])
    if origin is np.ndarray:
        return arrays[""]
    import torch

    return torch.as_tensor(arrays[""], device=device)


@cache
def _hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {each.name: hints[each.name] for each in fields(kind) if each.init}
