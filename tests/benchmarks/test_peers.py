"""The peer benchmark at its tiny size. Only errors are checked, never times."""

import importlib.util
import sys

import pytest

from benchmarks import peers
from benchmarks.contenders import catalogue, report, run_worker
from benchmarks.contenders.measurement import Measurement

pytestmark = pytest.mark.slow


def rows(text):
    """The cells of each row of a Markdown table, by its first cell."""
    lines = [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("|")]
    return {cells[0]: cells[1:] for cells in lines}


def test_installed_contenders_reach_the_error_and_the_rest_are_skipped(tmp_path, capsys):
    picture = tmp_path / "new" / "peers.png"
    assert peers.main(["--tiny", "--out", str(picture)]) == 0
    table = rows(capsys.readouterr().out)
    for contender in catalogue.CONTENDERS:
        settings, _, error, *_ = table[contender.name]
        if importlib.util.find_spec(contender.library):
            assert 0 < float(error) <= 1e-10
        else:
            assert settings.startswith(f"skipped: cannot import {contender.library}")
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_too_large_an_error_fails_the_command_and_a_missing_peer_is_listed(
    tmp_path, capsys, monkeypatch
):
    coarse = catalogue.Contender("coarse", "jax", "chebyshev_matrix", [{"n": 20, "cut": 24}])
    absent = catalogue.Contender("absent", "no_such_library", "scipy_bvp", [{}])
    monkeypatch.setattr(peers, "CONTENDERS", [coarse, absent])
    assert peers.main(["--tiny", "--out", str(tmp_path / "peers.png")]) == 1
    printed = capsys.readouterr()
    assert "coarse does not reach 1e-10" in printed.err
    assert rows(printed.out)["absent"][0].startswith("skipped: cannot import no_such_library")


def test_a_peer_that_crashes_is_not_skipped():
    broken = catalogue.Contender("broken", "scipy", "scipy_bvp", [{"unknown": 1}])
    with pytest.raises(RuntimeError, match=r"(?s)broken failed.*unknown"):
        run_worker.measure(broken, sys.executable, count=1, rounds=1)


def test_a_mistyped_interpreter_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        peers.main(["--shenfun-python", str(tmp_path / "python")])
    assert "is not an executable" in capsys.readouterr().err


def test_each_stage_has_its_own_ratio():
    def record(solve, total):
        return Measurement({}, "", 1, 1, 0.0, None, 0.0, solve, total, 0.0)

    chosen = {
        "jaxlag": record(1, 4),
        "Chebyshev matrix": record(2, 3),
        "shenfun tables": record(5, 8),
    }
    table = rows(report.ratios(chosen))
    assert table["Chebyshev matrix"] == ["2.00", "0.750"]
    assert table["shenfun tables"] == ["5.00", "2.00"]
    assert "jaxlag" not in table


def test_a_cold_start_counts_the_choice_of_settings():
    def record(setup, compilation):
        return Measurement({}, "", 1, 1, setup, compilation, 0.0, 0.0, 1.0, 0.0)

    table = rows(report.cold_starts({"jaxlag": record(2, 3), "Dedalus": record(15, None)}, 2))
    assert (table["jaxlag"], table["Dedalus"]) == (["8.00", "1.00"], ["16.0", "2.00"])
