"""The manual's pages, and the examples on them."""

import re
import shlex
from pathlib import Path

from typer.testing import CliRunner

from hpc_scdc.cli import app

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def text(page):
    return (DOCS / page).read_text()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)


def commands(page):
    """The arguments of each `scdc` command that a page tells its reader to type."""
    return [shlex.split(line)[1:] for line in "".join(blocks(page, "sh")).splitlines() if line.startswith("scdc ")]


def typed(words):
    """What the command printed."""
    done = CliRunner().invoke(app, words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output
