"""The example notebook, run in a real kernel."""

import json
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]


def test_the_notebook_runs_and_shows_each_figure_once(tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "docs/tutorials/notebook.ipynb", 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    notebook.cells.append(last := nbformat.v4.new_code_cell("print(posterior.draws.median().to_json())"))
    # A kernel of this very Python, whatever others the user has.
    (kernel := tmp_path / "kernels/own").mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": command, "display_name": "own", "language": "python"}))
    for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=":")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    with tempfile.TemporaryDirectory() as short:  # A socket's path may have only about 100 characters.
        manager = AsyncKernelManager(kernel_name="own", transport="ipc", ip=f"{short}/kernel")
        NotebookClient(notebook, manager, timeout=600).execute(cwd=tmp_path, cleanup_kc=True)

    def shown(cell, kind):
        return [each.data[kind] for each in cell.outputs if kind in each.get("data", {})]

    # The map of `fields` starts pyplot, and a figure comes both before and after that.
    drawing = [".plot(" in cell.source for cell in cells]
    assert sum(drawing) >= 4 and [len(shown(cell, "image/png")) for cell in cells] == drawing
    cards = [cell for cell in cells if cell.source.splitlines()[-1] in ("posterior", "emulator")]
    assert len(cards) == 2
    assert all("thinning" in shown(cell, kind)[0] for cell in cards for kind in ("text/html", "text/plain"))
    assert not any("Warning" in each.get("text", "") for cell in cells for each in cell.outputs)
    medians = json.loads(last.outputs[0].text)
    assert abs(medians["height"] - 2600) < 100 and abs(medians["thinning"] - 3) < 0.5
