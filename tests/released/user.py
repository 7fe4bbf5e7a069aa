"""The two ways in which a user reaches the package, with a record of what was used."""

import io
import runpy
import sys
import tomllib
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import tomli_w

# These read the settings and do none of the work.
_ONLY_READING = ("status", "steps")


def scdc(*arguments, expect=0):
    """What `python -m hpc_scdc` prints. It runs in this process, because loading torch takes seconds."""
    printed, code = io.StringIO(), 0
    with patch.object(sys, "argv", ["scdc", *map(str, arguments)]), redirect_stdout(printed), redirect_stderr(printed):
        try:
            runpy.run_module("hpc_scdc", run_name="__main__")
        except SystemExit as end:
            code = end.code or 0
    assert code == expect, f"scdc {arguments} exited with {code}:\n{printed.getvalue()}"
    return printed.getvalue()


def sets(settings):
    """`{"section.key": value}` as `--set` options."""
    texts = {key: tomli_w.dumps({"": value}).partition("= ")[2].strip() for key, value in settings.items()}
    return [word for key, text in texts.items() for word in ("--set", f"{key}={text}")]


def states(printed):
    """Each step's state, from what `scdc status` printed."""
    rows = [line.replace("not run", "new").split() for line in printed.splitlines()]
    known = ("new", "done", "stale", "running", "stopped", "skipped")
    return {row[0]: row[1] for row in rows if len(row) > 1 and row[1] in known}


class User:
    def __init__(self, folder):
        self.folder = folder
        self.commands, self.exit_codes, self.calls, self.steps = set(), set(), set(), set()
        self.keys_run, self.keys_read = set(), set()
        self._results = {}

    def once(self, part):
        """What `part(user, folder)` returns or raises. Parts build on each other, and none is repeated."""
        if part not in self._results:
            folder = self.folder / part.__name__
            folder.mkdir()
            try:
                self._results[part] = part(self, folder)
            except Exception as error:
                self._results[part] = error
        if isinstance(self._results[part], Exception):
            raise self._results[part]
        return self._results[part]

    def scdc(self, command, *arguments, expect=0):
        printed = scdc(command, *arguments, expect=expect)
        self.exit_codes.add(expect)
        if expect in (0, 75):
            words = list(map(str, arguments))
            self.commands |= {(command, word) for word in [None, *(w for w in words if w.startswith("--"))]}
            given = [words[place + 1].partition("=") for place, word in enumerate(words) if word == "--set"]
            overrides = {key: _value(text) for key, _, text in given}
            keys = self.keys_read if command in _ONLY_READING else self.keys_run
            keys |= _keys(words[0] if words else None, overrides)
        return printed

    def call(self, function, /, *positional, **named):
        result = function(*positional, **named)
        self.calls |= {(function.__name__, way) for way in [*range(len(positional)), *named]}
        if function.__name__ == "run":
            given = dict(zip(("study", "step", "overrides"), positional, strict=False)) | named
            self.steps.add(given.get("step"))
            self.keys_run |= _keys(given["study"], given.get("overrides") or {})
        return result


def _value(text):
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _keys(study, overrides):
    """Pairs of a key, as the reference names it, and its value's repr."""
    written = tomllib.loads(Path(study).read_text()) if str(study).endswith(".toml") else {}
    pairs, flat = set(), _flat(written) | _flat(overrides)
    for key, value in flat.items():
        words = key.split(".")
        if words[0] == "parameters":
            words = ["parameters", "NAME", *words[2:3]]
        elif words[0] == "quantities":
            words[1] = flat.get(f"quantities.{words[1]}.kind", "map").upper()
        pairs |= {(".".join(words), repr(each)) for each in [value, *(value if isinstance(value, list) else [])]}
    return pairs


def _flat(settings, prefix=""):
    flat = {}
    for key, value in settings.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
