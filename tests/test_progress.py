"""Bars on a terminal, and plain timed lines anywhere else."""

import io
import re
from types import SimpleNamespace

from hpc_scdc import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_gets_a_bar_with_the_time_remaining(monkeypatch):
    monkeypatch.setattr("sys.stdout", terminal := Terminal())
    monkeypatch.setattr("rich._console", None)
    monkeypatch.setenv("TERM", "xterm")
    with progress.track("[bold]train", 10) as show:
        show(4)
    text = re.sub(r"\x1b\[[?\d;]*\w", "", terminal.getvalue())
    assert re.search(r"\[bold\]train .* 4/10 [-\d]:[-\d]{2}:[-\d]{2}", text)


def test_a_log_gets_a_timed_line_now_and_then_unless_the_rank_is_silent(monkeypatch, capsys):
    clock = iter([0, 10, 40, 50] * 2)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=clock.__next__, strftime=lambda _: "12:00:40"))

    def work():
        with progress.track("train", 10) as show:
            for count in (1, 4, 5):
                show(count)
        return capsys.readouterr().out

    assert work() == "[12:00:40] train: 4 of 10, about 60 s left\n"
    with progress.silenced():
        assert work() == ""
