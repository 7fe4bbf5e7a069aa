"""What the manual states, against the code."""

import inspect
import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer

import hpc_scdc
from hpc_scdc.cli import app
from hpc_scdc.storage.formats import VERSIONS
from hpc_scdc.study.load import make_study, valid_keys
from hpc_scdc.study.quantities import KINDS
from tests.manual import reference
from tests.manual.pages import DOCS, ROOT, blocks, text

PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
COMMANDS = typer.main.get_command(app).commands


def name_of(page):
    return str(page.relative_to(ROOT))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def completed(example):
    """An example as a whole study: one that shows only a part is laid over the rest of a plain one."""
    if "output" in example:
        return example
    runs = {"thk": {"files": "thk_{id}.nc", "times": "all"}, "mass": {"kind": "series", "files": "mass.csv"}}
    under = {name: keys["choices"][0] for name, keys in example.get("controls", {}).items() if "best" not in keys}
    quantities = {name: keys | {"observation": {"file": "observed.nc", "under": under}} for name, keys in runs.items()}
    quantities["potential"] = {"from": "thk", "operation": "sea_level", "bed": {"file": "bed.nc"}}
    whole = {"output": "out"} | ({} if "simulator" in example else {"ensemble": {"table": "design.csv"}}) | example
    return whole | {"quantities": quantities | example.get("quantities", {})}


def options(command):
    return {name for parameter in COMMANDS[command].params for name in parameter.opts if name.startswith("--")}


def test_the_reference_has_every_key_as_the_code_has_it():
    stated = text("reference.md").partition(reference.MARK)[2]
    assert stated == reference.tables(), "run `python -m tests.manual.reference`"
    found, section = set(), ""
    for heading, key in re.findall(r"^### `\[(.*)\]`|^\| `(\w+)` ", stated, re.MULTILINE):
        section = heading or section
        found.add(f"{section}.{key}".strip(".").replace(".NAME", ""))
    of_kinds = {key for kind, model in KINDS.items() for key in valid_keys(model, f"quantities.{kind.upper()}.")}
    of_kinds = {key for key in of_kinds if not key.startswith("quantities.DERIVED.observation.")}  # Listed above.
    assert found == {*valid_keys(), *of_kinds, *(f"quantities.{kind.upper()}" for kind in KINDS)} - {"quantities"}


def test_the_reference_has_every_command_and_option():
    rows = dict(re.findall(r"^\| `scdc (\w+)(.*?)` \|", text("reference.md"), re.MULTILINE))
    assert rows.keys() == COMMANDS.keys()
    for command, usage in rows.items():
        assert set(re.findall(r"--\w+", usage)) == options(command) - {"--set"}


def test_the_smallest_study_of_the_reference_is_one():
    settings = tomllib.loads(re.search(r"```toml\n(.*?)```", text("reference.md"), re.DOTALL)[1])
    assert make_study(settings, Path("study.toml")).observation.file == "observed.nc"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")], ids=name_of)
def test_every_example_of_a_study_file_is_accepted(page):
    examples = blocks(page, "toml")
    if page.name == "greenland.md":  # Its three parts are one file.
        examples = ["\n".join(examples)]
    for example in examples:
        settings = tomllib.loads(example)
        study = make_study(completed(tomllib.loads(example)), Path("study.toml"))
        assert settings and settings.keys() <= study.model_fields_set, example


def test_every_command_key_and_link_on_every_page_exists():
    keys = [*valid_keys(), *(key for model in KINDS.values() for key in valid_keys(model, "quantities.NAME."))]
    for page in PAGES:
        content = page.read_text()
        for command, rest in re.findall(r"(?:^|`|\d )scdc ([a-z]+)([^`#\n|;&]*)", content, re.MULTILINE):
            assert command in COMMANDS, page
            words = shlex.split(rest.rstrip("\\"))
            assert {word.partition("=")[0] for word in words if word.startswith("--")} <= options(command) | {
                "--help"
            }, page
        for key in re.findall(r"--set ([a-z_.]+)=", content):
            assert re.sub(r"^quantities\.\w+", "quantities.NAME", key) in keys or key == "section.key", page
        for section, key in re.findall(r"`\"?([a-z]+)\.([a-z_]+)[`\" ](?! in `\S+\.json`)", content):
            if section in keys and key not in ("csv", "json", "md", "nc", "py", "zarr"):
                assert f"{section}.{key}" in keys or section == "quantities", page
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", content):
            target = page.parent / file if file else page
            assert target.exists(), page
            assert not anchor or anchor in anchors(target), page


def test_the_formats_page_has_every_version():
    stated = re.findall(r"^\| `([a-z-]+)` \| (\d+) \|$", text("reference/formats.md"), re.MULTILINE)
    assert {kind: int(version) for kind, version in stated} == VERSIONS


def test_the_warnings_page_has_every_warning():
    source = "".join(
        (ROOT / "hpc_scdc" / name).read_text()
        for name in (
            "diagnostics/warnings.py",
            "forecast/summary.py",
            "forecast/variance.py",
            "forecast/run_weights.py",
        )
    )
    codes = re.findall(r'(?:yield (?:from \()?(?:\(\s*)?|"code": )"(\w+)"', source)
    assert set(re.findall(r"^\| `(\w+)` \|", text("reference/warnings.md"), re.MULTILINE)) == set(codes)


@pytest.mark.parametrize("name", sorted(set(hpc_scdc.__all__) - {"__version__"}))
def test_the_python_page_has_every_public_name(name):
    public = getattr(hpc_scdc, name)
    if inspect.isfunction(public):
        parameters = [p.replace(annotation=p.empty) for p in inspect.signature(public).parameters.values()]
        name += str(inspect.Signature(parameters))
    assert f"`{name}`" in text("python.md")


def test_the_citation_names_this_release():
    assert f"\nversion: {hpc_scdc.__version__}\n" in (ROOT / "CITATION.cff").read_text()
