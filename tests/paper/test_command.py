import re
import runpy
import sys

import matplotlib.image
import pytest

pytestmark = pytest.mark.slow


def run(monkeypatch, *arguments):
    # In this process, so that the other tests reuse what it compiles.
    monkeypatch.setattr(sys, "argv", ["reproduce.py", *map(str, arguments)])
    runpy.run_module("reproduce", run_name="__main__")


@pytest.mark.thorough
def test_a_quick_run_writes_15_figures_and_48_condition_numbers(monkeypatch, capsys, tmp_path):
    run(monkeypatch, "--quick", "--out", tmp_path / "new")
    printed = capsys.readouterr()
    figures = list((tmp_path / "new").iterdir())
    assert len(figures) == 15
    assert len({matplotlib.image.imread(path).tobytes() for path in figures}) == 15
    rows = re.findall(r"^ +[123] +\d+ +(\S+) +(\S+) +\S+ +(\S+)$", printed.out, re.MULTILINE)
    assert len(rows) == 48
    for paper, classical, diagonal in rows:
        assert float(classical) == pytest.approx(float(paper), rel=1e-4)
        assert float(diagonal) == pytest.approx(1, rel=1e-10)
    assert "100%" in printed.err


def test_an_output_path_that_is_a_file_is_refused(monkeypatch, capsys, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit):
        run(monkeypatch, "--out", tmp_path / "file")
    assert "cannot be a directory" in capsys.readouterr().err
