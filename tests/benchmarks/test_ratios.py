"""The benchmarks run and report every comparison. At this size their timings mean nothing."""

import importlib.util

import pytest

from tests import processes

pytestmark = pytest.mark.slow

WORK = {
    "batches": [
        *(f"20 forcings, n = {n}" for n in (64, 128, 256)),
        "20 different γ",
        "shared `Transport`",
        "grid to grid",
        "value and gradient",
        "200 forcings",
        "a step from an `Expansion`",
        "one solution at 100 points",
        "a tenth of them",
        "SciPy's banded solve",
    ],
    "cold_start": ["Chebyshev matrix", "length 0.2", "Matérn", "checked", "`solver.error`"],
    "screening": ["`approximate`", "`Transport`", "`solve_bvp`", "`eigensolve`"],
    "reactions": ["Cholesky", "`solve_bvp`", "gradient"],
    "front_doors": [
        "a warm `solve`",
        "The first `solve`",
        "100 breakpoints",
        "Falkner–Skan",
        "plain `grad`",
    ],
    "hard_problems": ["Ekman layer, with nothing given", "again under `jit`", "100 pieces"],
    "evolution": ["heat equation", "Chebyshev under", "SciPy", "their gradient"],
    "dynamics": ["layered ground", "neural reaction"],
    "levels": ["Quartic, one call", "under `jit` and `vmap`"],
    "branches": ["double layer", "Falkner–Skan", "0 more compilations"],
    "stability": ["SciPy's `eig`"],
}

PEERS = {"evolution": "diffrax", "dynamics": "diffrax", "levels": "pyslise"}


@pytest.mark.parametrize("name", WORK)
@pytest.mark.thorough
def test_prints_its_rows(name):
    if name in PEERS and not importlib.util.find_spec(PEERS[name]):
        pytest.skip(f"needs {PEERS[name]}, from the extra `benchmarks`")
    lines = processes.run("-m", f"benchmarks.{name}", "--tiny").splitlines()
    _, _, *rows = (line for line in lines if line.startswith("|"))
    assert [work for work in WORK[name] if not any(work in line for line in lines)] == []
    for row in rows:
        _, ours, _, theirs, ratio = row.strip("|").split("|")
        assert float(ratio) == pytest.approx(float(ours) / float(theirs), rel=0.02)
