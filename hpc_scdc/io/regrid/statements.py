"""Everything in a file that states a projection: grid mappings, attributes, and variables that hold a code."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.containers import Container, Variable, plain_value

# In order of trust. pyproj's `from_cf` knows only the first two, and gives up if the one it finds is malformed.
_USUAL_NAMES = (
    *("crs_wkt", "spatial_ref", "proj_params", "proj4_params", "proj4text", "proj4string"),
    *("proj4", "proj", "crs", "epsg_code", "spatial_epsg", "epsg", "EPSG"),
)
_NAMES = re.compile(
    r"((map|pyproj|grid|spatial)[ _.]?)?(proj(ection)?[._]?4?|crs|srs|epsg|wkt)"
    r"([ _]?(str(ing)?|text|params|code|wkt|srs|epsg|name|info|def(inition)?))?"
    r"|spatial_ref(erence)?|esri_pe_string|coordinate[ _](reference[ _])?system([ _]string)?|(grid_)?mapping"
    r"|srid|epsg_.*|.*_projection",
    re.IGNORECASE,
)
# Under any name, a value that is nothing but a projection.
_WHOLE = re.compile(r'\s*(\+proj=|\+init=|PROJC(R)?S ?\[|EPSG:\d+\s*$|\{.*"ProjectedCRS")', re.IGNORECASE | re.DOTALL)
_MENTION = re.compile(r"EPSG\W{0,3}\d+|\+proj=\w+")
_OF_NO_GRID = re.compile(r"bounds|vertical|history|source|original|input", re.IGNORECASE)
_MAPPING_VARIABLES = ("mapping", "crs", "spatial_ref")  # Customary names, for a field without `grid_mapping`.


@dataclass(frozen=True)
class Statement:
    where: str
    attrs: dict[str, Any]
    """As `Grid.projection` holds them. Empty for prose, and for a reference that leads nowhere."""


def stated_projection(container: Container, variable: Variable) -> dict[str, Any]:
    """The attributes that give a variable's projection; empty if the file states none."""
    return next((each.attrs for each in statements(container, variable) if each.attrs), {})


def statements(container: Container, variable: Variable) -> Iterator[Statement]:
    """The nearest to the variable first."""
    named = _named_mapping(variable)
    mappings = [container.beside(variable, name) for name in (named, *_MAPPING_VARIABLES)]
    if named and not mappings[0] and not _spelt("", named):
        yield Statement(f"the grid mapping '{named}', which is not in the file,", {})
    if not mappings[0]:
        mappings += [other for other in container.variables.values() if _could_be_mapping(other)]
    for mapping in {each.name: each for each in mappings[: 1 if mappings[0] else None] if each}.values():
        attrs = {name: plain_value(value) for name, value in mapping.attrs.items() if not name.startswith("_")}
        if "grid_mapping_name" in attrs or crs_texts(attrs):
            yield Statement(f"the variable '{mapping.name}'", attrs)
        else:
            text = _spelt("crs", _content(mapping))
            yield Statement(f"the variable '{mapping.name}'", {"proj_params": text} if text else {})
    axes = filter(None, (container.beside(variable, dim) for dim in variable.dims))
    for own in (variable.attrs, container.attrs, *(axis.attrs for axis in axes)):
        yield from _in_attributes({name: plain_value(value) for name, value in own.items() if name[:1] != "_"})


def crs_texts(attrs: Mapping[str, Any]) -> dict[str, str]:
    """By attribute, the texts that pyproj may be given."""
    names = [*(name for name in _USUAL_NAMES if name in attrs), *filter(_NAMES.fullmatch, attrs)]
    names += [name for name in attrs if _OF_NO_GRID.search(name) is None and _WHOLE.match(str(attrs[name]))]
    return {name: text for name in names if (text := _spelt(name, attrs[name]))}


def _in_attributes(attrs: dict[str, Any]) -> Iterator[Statement]:
    texts = crs_texts(attrs)
    for name, text in texts.items():
        yield Statement(f"the attribute '{name}'", {"proj_params": text})
    if "grid_mapping_name" in attrs:
        own = re.compile(r"grid_mapping_name|false_.*|semi_m.*|.*(parallel|itude_|_origin|flattening|radius).*")
        yield Statement("the attribute 'grid_mapping_name'", {n: v for n, v in attrs.items() if own.fullmatch(n)})
    for name in filter(_NAMES.fullmatch, attrs):
        if name not in texts and name != "grid_mapping" and str(attrs[name]).strip():
            yield Statement(f"the attribute {name} = '{str(attrs[name])[:60]}'", {})
    for name, value in attrs.items():
        if name not in texts and not _OF_NO_GRID.search(name) and (code := _MENTION.search(str(value))):
            yield Statement(f"the mention of {code[0]} in the attribute '{name}'", {})


def _spelt(name: str, value: Any) -> str:
    """PROJ's text, WKT or a code. pyproj would match prose to any projection of a similar name."""
    text = str(value).strip()
    if re.match(r"[A-Z_]+ ?\[|\{|.*\bproj=", text):
        return text
    if code := re.search(r"\b(EPSG|ESRI)\W{0,3}(?:0/)?(\d{4,6})\b", text, re.IGNORECASE):
        return text if text.lower() == f"+init={code[0].lower()}" else f"{code[1].upper()}:{code[2]}"
    return f"EPSG:{bare[1]}" if name and (bare := re.fullmatch(r"([1-9]\d{3,4})(\.0)?", text)) else ""


def _named_mapping(variable: Variable) -> str:
    """Of CF's long form, "wgs84: lat lon crs: x y", the one for the variable's own dimensions."""
    text = variable.text("grid_mapping")
    entries = re.findall(r"(\w+): +((?:\w+\b(?!:) *)+)", text)
    own = [name for name, axes in entries if set(axes.split()) & set(variable.dims)]
    return next(iter(own or [name for name, _ in entries]), text)


def _could_be_mapping(variable: Variable) -> bool:
    if kind := variable.text("grid_mapping_name"):
        return kind != "latitude_longitude"
    small = variable.shape in ((), (1,)) or (len(variable.shape) == 1 and variable.dtype.kind == "S")
    return small and bool(_NAMES.fullmatch(variable.name.rpartition("/")[2]) or crs_texts(variable.attrs))


def _content(variable: Variable) -> Any:
    if len(variable.shape) > 1 or variable.shape > (10_000,):  # Longer than any WKT.
        return ""
    try:
        values = variable.read()
    except InputError:  # A pickled object is no statement that we can read.
        return ""
    return plain_value(values.tobytes().rstrip(b"\0") if values.dtype == "S1" else values)
