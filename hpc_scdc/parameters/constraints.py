"""Comparisons of arithmetic on the parameters, such as `0 < PHIMAX - PHIMIN < 20`.

Python's parser gives the tree, and this module walks it. Nothing is compiled or run.
"""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any, Self

import numpy as np

from hpc_scdc.errors import InputError

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_OF_ONE = {"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "log10": np.log10}
_OF_SEVERAL = {"min": np.minimum, "max": np.maximum}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|`(?P<quoted>[^`]+)`"
    r"|(?P<name>[^\W\d][\w.]*)(?P<call>\s*\()?|(?P<sign>\*\*|[<>]=?|[-+*/^(),])|(?P<other>\S)"
)
_TYPOGRAPHY = {"\u2264": "<=", "\u2265": ">=", "\u2212": "-", "\u00d7": "*", "\u00b7": "*"}
_MOST_TOKENS = 400  # So that the tree is never too deep to walk.
_GRAMMAR = (
    f"Compare with <, <=, > or >=, and use only numbers, parameters, + - * / ^, brackets and "
    f"{', '.join(_OF_ONE | _OF_SEVERAL)}. Put a name that has other signs or spaces between `backticks`."
)


@dataclass(frozen=True)
class Constraint:
    text: str
    names: tuple[str, ...]
    """The parameters in it. In the `tree`, the first is `_0`."""
    tree: ast.Compare = field(repr=False, compare=False)

    @classmethod
    def parse(cls, text: str) -> Self:
        names: list[str] = []
        try:
            words = [_word(token, names) for token in _TOKEN.finditer(text)]
            if len(words) > _MOST_TOKENS:
                raise ValueError("is too long. Split it into several.")
            tree = ast.parse(" ".join(words), mode="eval").body
            if not isinstance(tree, ast.Compare):
                raise ValueError(f"is not one comparison. {_GRAMMAR}")
            if not names:
                raise ValueError("names no parameter. Mend or remove it.")
            (constraint := cls(text, tuple(names), tree)).holds(dict.fromkeys(names, np.ones(1)))
        except (SyntaxError, MemoryError):
            raise InputError(f"`prior.constraints`: {text[:200]!r} cannot be read. {_GRAMMAR}") from None
        except ValueError as fault:
            raise InputError(f"`prior.constraints`: {text[:200]!r} {fault}") from None
        return constraint

    def holds(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """(row,), given each parameter's physical values (row,). It fails where a side is undefined, as log(-1) is."""
        return np.asarray(reduce(np.logical_and, (compare(*sides) for compare, sides in self._links(values))))

    def gaps(self, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """For each comparison of the chain, how far apart its sides are (row,)."""
        with np.errstate(invalid="ignore"):
            return [np.abs(left - right) for _, (left, right) in self._links(values)]

    def _links(self, values: Mapping[str, np.ndarray]) -> list[tuple[np.ufunc, tuple[Any, Any]]]:
        known = {f"_{place}": values[name] for place, name in enumerate(self.names)}
        with np.errstate(all="ignore"):
            sides = [_value(side, known) for side in (self.tree.left, *self.tree.comparators)]
        return [(_COMPARISONS[type(sign)], pair) for sign, pair in zip(self.tree.ops, pairwise(sides), strict=True)]


def _word(token: re.Match[str], names: list[str]) -> str:
    """A token as Python's parser may see it. A parameter is added to `names`, and stands as its number there."""
    if token["number"]:
        return repr(min(float(token["number"]), float(np.finfo(float).max)))
    if token["sign"] or token["other"] in _TYPOGRAPHY:
        return (token["sign"] or _TYPOGRAPHY[token["other"]]).replace("^", "**")
    if token["other"] in ("=", "!"):
        raise ValueError("tests for equality, which no range of values has. Give a band, as in abs(a - b) < 0.1.")
    if token["other"]:
        raise ValueError(f"has the sign {token['other']!r}. {_GRAMMAR}")
    if token["name"] in ("and", "or"):
        raise ValueError(f"has `{token['name']}`. List each comparison by itself: all of them must hold.")
    if token["call"]:
        if token["name"] not in _OF_ONE | _OF_SEVERAL:
            raise ValueError(f"has the unknown function {token['name']}. {_GRAMMAR}")
        return f"{token['name']}("
    if (name := token["quoted"] or token["name"]) not in names:
        names.append(name)
    return f"_{names.index(name)}"


def _value(node: ast.expr, known: Mapping[str, np.ndarray]) -> Any:
    match node:
        case ast.Constant(value=float(number)):
            return np.float64(number)
        case ast.Name(id=name) if name in known:
            return known[name]
        case ast.UnaryOp(op=sign, operand=operand):
            return _OPERATORS[type(sign)](_value(operand, known))
        case ast.BinOp(left=left, op=sign, right=right):
            return _OPERATORS[type(sign)](_value(left, known), _value(right, known))
        case ast.Call(func=ast.Name(id=name), args=[only], keywords=[]) if name in _OF_ONE:
            return _OF_ONE[name](_value(only, known))
        case ast.Call(func=ast.Name(id=name), args=[_, _, *_] as several, keywords=[]) if name in _OF_SEVERAL:
            return reduce(_OF_SEVERAL[name], (_value(each, known) for each in several))
    raise SyntaxError
