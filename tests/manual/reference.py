"""Rewrite the reference's tables of study keys from the code: `python -m tests.manual.reference`."""

import json
import typing
from pathlib import Path

from pydantic import BaseModel

from hpc_scdc.study import Study
from hpc_scdc.study.presets import PRESETS
from hpc_scdc.study.quantities import KINDS

PAGE = Path(__file__).parents[2] / "docs" / "reference.md"
MARK = "<!-- The rest is written by `python -m tests.manual.reference`. -->\n"


def sections(model=Study, name=""):
    """(name, fields) for the top level and each section, depth first."""
    inner = {
        key: kind
        for key, field in model.model_fields.items()
        for kind in (field.annotation, *typing.get_args(field.annotation))
        if isinstance(kind, type) and issubclass(kind, BaseModel)
    }
    if model is Study:
        inner |= {f"quantities.{kind.upper()}": settings for kind, settings in KINDS.items()}
    if model is KINDS["derived"]:  # Its observation has the keys of the kind that it is, and so only a row.
        del inner["observation"]
    nested = {key.partition(".")[0] for key in inner}
    yield name, {field.alias or key: field for key, field in model.model_fields.items() if key not in nested}
    for key, kind in inner.items():
        yield from sections(kind, f"{key}.NAME" if key in ("parameters", "controls") else f"{name}.{key}".lstrip("."))


def shown(value):
    return "" if value is None else f"`{json.dumps(value)}`"


def meaning(field):
    kinds = (field.annotation, *typing.get_args(field.annotation))
    choices = [each for kind in kinds if typing.get_origin(kind) is typing.Literal for each in typing.get_args(kind)]
    return field.description + (f" One of {', '.join(map(shown, choices))}." if choices else "")


def tables():
    lines = []
    for name, fields in sections():
        presets = {preset: keys[name] for preset, keys in PRESETS.items() if name in keys}
        lines += ["", f"### `[{name}]`" if name else "### Top level", ""]
        rows = [["Key", "Default", *(f"`{preset}`" for preset in presets), "Meaning"]]
        for key, field in fields.items():
            default = "required" if field.is_required() else shown(field.default)
            rows.append([f"`{key}`", default, *(shown(keys.get(key)) for keys in presets.values()), meaning(field)])
        header, *body = (f"| {' | '.join(row)} |" for row in rows)
        lines += [header, "|---" * len(rows[0]) + "|", *body]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text().partition(MARK)[0] + MARK + tables())
