"""Imports point one way, name only declared libraries, and load nothing heavy before it is needed."""

import ast
import configparser
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imports(path))
    for path in (ROOT / "hpc_scdc").rglob("*.py")
}


def own(names):
    """The package's modules that these dotted names lie in."""
    candidates = ((name, name.rpartition(".")[0], f"{name.rpartition('.')[0]}.__init__") for name in names)
    return {found for each in candidates if (found := next((c for c in each if c in IMPORTS), None))}


def loaded_by(code):
    program = f"import sys\ntry:\n    {code}\nexcept SystemExit as e:\n    assert not e.code\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True, cwd=ROOT)
    return set(done.stdout.splitlines()[-1].split())


def test_imports_point_down_the_table_of_the_manual():
    table = (ROOT / "docs/reference/architecture.md").read_text().split("## The package")[1].split("## ")[0]
    rows = re.findall(r"^\| (`.*?`) \|", table, re.MULTILINE)
    depth = {name: row for row, names in enumerate(rows) for name in re.findall(r"`(\w+)`", names)}
    upwards = [
        (module, target)
        for module, names in IMPORTS.items()
        for target in own(names)
        if depth[target.split(".")[1]] < depth[module.split(".")[1]]
    ]
    assert not upwards


def test_the_statistics_know_no_kind_of_quantity_no_file_and_no_study():
    barred = ("quantities.map", "io.", "ensemble.", "storage.atomic", "storage.formats", "study.Study", "study.schema")
    assert not [
        (module, name)
        for module, names in IMPORTS.items()
        for name in names
        if module.split(".")[1] in ("inference", "similarity", "diagnostics", "forecast")
        and name.startswith(tuple(f"hpc_scdc.{start}" for start in barred))
    ]


def test_the_mathematics_knows_no_rank_and_no_file():
    """The U-Net's training is the exception, and the samplers are in `inference`."""
    assert not [
        (module, name)
        for module, names in IMPORTS.items()
        for name in names
        if module.split(".")[1] in ("stats", "emulators", "observations", "similarity")
        and module != "hpc_scdc.emulators.diffusion.training"
        and name.startswith(("hpc_scdc.parallel", "hpc_scdc.storage.arrays", "hpc_scdc.ensemble", "pathlib"))
    ]


def test_only_the_workflow_knows_of_earlier_releases():
    users = {module for module, names in IMPORTS.items() if any(n.startswith("hpc_scdc.released") for n in names)}
    assert {module.split(".")[1] for module in users} == {"workflow", "released"}


def test_no_modules_import_each_other():
    graph = {module: own(names) - {module} for module, names in IMPORTS.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_every_library_that_is_imported_is_declared():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    stated = setup["options"]["install_requires"] + setup["options.extras_require"]["geotiff"]
    # `dask[distributed]` brings the one.
    declared = {"distributed", *re.findall(r"^[\w-]+", stated.lower().replace("_", "-"), re.MULTILINE)}
    used = {name.partition(".")[0] for names in IMPORTS.values() for name in names}
    homes = packages_distributions()
    for library in used - sys.stdlib_module_names - {"hpc_scdc"}:
        assert {name.lower().replace("_", "-") for name in homes.get(library, [library])} & declared, library


def test_help_and_version_load_nothing_heavy():
    for option in ("--help", "--version"):
        loaded = loaded_by(f"sys.argv = ['scdc', '{option}']; import hpc_scdc.cli; hpc_scdc.cli.main()")
        assert not loaded & {"torch", "xarray", "pandas", "matplotlib", "dask", "mpi4py"}


def test_the_report_and_status_do_without_torch():
    modules = "hpc_scdc.workflow.commands.status, hpc_scdc.report.page"
    assert not loaded_by(f"import {modules}; from hpc_scdc import load_posterior, run") & {"torch", "mpi4py"}
