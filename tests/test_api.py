"""What released programs and checkpoints rely on. Entries may be added, and keywords too."""

import inspect

import jax
import numpy as np
import pytest

import jaxlag as jl

SIGNATURES = {
    "AccuracyWarning": None,
    "Branch": None,
    "Dirichlet": "(value, *derivatives)",
    "Elliptic": "(a0, a1, *higher)",
    "Expansion": "(coefficients, *, beta, alpha=0.0)",
    "LinearConditions": "(matrix, values)",
    "Neumann": "(slope)",
    "Robin": "(mu, eta)",
    "Samples": "(x, values)",
    "Solution": None,
    "Solver": "(*, gamma=None, operator=None, bc, n, beta, num_nodes=None, num_samples=None, "
    "tol=None, start=0.0, atol=0.0, check=True)",
    "Transport": "(*, diffusion=1.0, drift=0.0, reaction=0.0)",
    "approximate": "(f, *, tol=None, n=None, beta=None, far_field=0.0, far_left=0.0, start=0.0, "
    "breakpoints=(), atol=0.0, check=True)",
    "choose_solver": "(f, *, gamma=None, operator=None, bc, tol=None, inputs=None, start=0.0, "
    "progress=False, atol=0.0, check=True)",
    "eigenmodes": (
        "(equation, bc=None, *, order=2, k=1, near=0.0, tol=None, n=None, beta=None, start=0.0, "
        "check=True, which='near', guess=None, breakpoints=())"
    ),
    "eigensolve": (
        "(potential, *, bc=None, k=1, tol=None, n=None, beta=None, start=0.0, diffusion=1.0, "
        "weight=1.0, breakpoints=(), check=True)"
    ),
    "evolve": "(u0, t, *, gamma=None, operator=None, bc=None, forcing=None, equation=None, "
    "order=2, tol=None, n=None, beta=None, steps=None, far_field=0.0, start=0.0, breakpoints=(), "
    "far_left=0.0, progress=False, atol=0.0, check=True)",
    "follow": "(equation, bc=None, *, span, stop=None, max_points=200, progress=False, order=2, "
    "guess=None, parameters=None, tol=None, n=None, beta=None, far_field=0.0, start=0.0, "
    "breakpoints=(), far_left=0.0, atol=0.0, check=True, integrand=None, integral=0.0)",
    "gauss_laguerre": "(m, *, alpha=0.0, beta=1.0, scaled=True)",
    "laguerre_functions": "(n, x, *, alpha=0.0, beta=1.0)",
    "laguerre_polynomials": "(n, x, *, alpha=0.0)",
    "project": "(u, n, *, alpha=0.0, beta=1.0)",
    "sobolev_norm": "(u, *, order, alpha, beta)",
    "solve": "(f, *, gamma=None, operator=None, bc=None, tol=None, n=None, beta=None, "
    "far_field=0.0, start=0.0, breakpoints=(), point_sources=(), far_left=0.0, atol=0.0, "
    "check=True)",
    "solve_bvp": "(equation, bc=None, *, order=2, guess=None, parameters=None, tol=None, n=None, "
    "beta=None, far_field=0.0, start=0.0, breakpoints=(), far_left=0.0, atol=0.0, check=True, "
    "integrand=None, integral=0.0)",
    "tune_beta": "(solver, f, *, optimizer=None, steps=None, search=True, progress=False)",
}

FUNCTION = {
    "__call__": "(self, x)",
    "derivative": "(self, order=1)",
    "integral": "(self, a=None, b=None)",
    "roots": "(self, level=0.0)",
    "plot": "(self, x=None, *, ax=None, **style)",
    "plot_coefficients": "(self, *, ax=None, **style)",
} | dict.fromkeys(["beta", "n", "shape"])

MEMBERS = {
    "Branch": {"at": "(self, s)", "plot": "(self, measure=None, *, ax=None, **style)"}
    | dict.fromkeys(["converged", "folds"]),
    "Expansion": FUNCTION,
    "Solution": FUNCTION | {"converged": None},
    "Samples": {"__call__": "(self, x)"},
    "Solver": {
        "__call__": "(self, f, *, bc=None)",
        "at": "(self, x, *, inputs=None)",
        "basis": "(self, x)",
        "error": "(self, f)",
        "replace": "(self, **changes)",
        "residual": "(self, f)",
        "sobolev_coefficients": "(self, f)",
    }
    | dict.fromkeys(["nodes", "norms", "num_nodes", "num_samples"]),
}

WALL, CLAMPED, BEAM = jl.Dirichlet(1.0), jl.Dirichlet(1.0, 0.0), jl.Elliptic(4, 0, 1)
SOLVER = jl.Solver(gamma=1.0, bc=WALL, n=8, beta=2.0)
SERIES, TAIL = "series.coefficients series.beta", "tail.amplitude tail.rate"
PIECES = "pieces.coefficients pieces.left pieces.right"
REST = "far_field error start breakpoints tol"


def within(parent, names):
    return " ".join(f"{parent}.{name}" for name in names.split())


LEAVES = [
    (lambda: CLAMPED, "value derivatives[0]"),
    (lambda: jl.Neumann(0), "slope"),
    (lambda: jl.Robin(1, 0), "mu eta"),
    (lambda: jl.LinearConditions([[1, 1]], [0]), "matrix values"),
    (lambda: jl.Samples([0, 1], [1, 0]), "x values"),
    (lambda: jl.Expansion([1], beta=1), "coefficients beta"),
    (lambda: SOLVER, "gamma bc.value beta"),
    (
        lambda: SOLVER.replace(operator=jl.Elliptic(1, 1)),
        "operator.coefficients[0] operator.coefficients[1] bc.value beta",
    ),
    (lambda: SOLVER.at([1]), "solver.gamma solver.bc.value solver.beta x"),
    (lambda: SOLVER.at([1], inputs=[0, 1]), "solver.gamma solver.bc.value solver.beta x inputs"),
    (lambda: jl.Transport(), "diffusion drift reaction"),
    (
        lambda: jl.tune_beta(SOLVER, 0.0, steps=1, search=False),
        "solver.gamma solver.bc.value solver.beta residual history.beta history.residual",
    ),
    (lambda: jl.solve(0.0, gamma=1, bc=WALL), f"{SERIES} {TAIL} {REST}"),
    (
        lambda: jl.solve(0.0, gamma=1, bc=WALL, breakpoints=[1], point_sources=[(2, 1)]),
        f"{SERIES} {TAIL} {PIECES} sources.distances sources.strengths {REST}",
    ),
    (
        lambda: jl.solve(0.0, operator=BEAM, bc=CLAMPED, point_sources=[(2, 1)]),
        f"{SERIES} {within('sources', 'distances strengths coefficients beta')} {REST}",
    ),
    (
        lambda: jl.solve_bvp(
            lambda x, u, p: u[2] - u[0], lambda u, p: [u[0] - 1, u[1] - p], parameters=0.0
        ),
        f"{SERIES} {REST} parameters",
    ),
    (
        lambda: jl.solve(
            0.0, operator=jl.Transport(reaction=1), start=-np.inf, breakpoints=[1], n=8
        ),
        " ".join(within(side, f"{SERIES} {PIECES} {REST}") for side in ("left", "right")),
    ),
    (
        lambda: jl.eigensolve(lambda r: -2 / r, bc=jl.Dirichlet(0)),
        f"values {within('functions', f'{SERIES} {REST}')} error tol",
    ),
    (
        lambda: jl.follow(
            lambda x, u, s: u[2] - s * u[0], WALL, span=(1, 2), stop=lambda s, u: True
        ),
        f"values {within('solutions[0]', f'{SERIES} {REST}')}",
    ),
    (lambda: jl.approximate(0.0), f"{SERIES} {REST}"),
    (lambda: jl.approximate(0.0, breakpoints=[1]), f"{SERIES} {TAIL} {PIECES} {REST}"),
    (lambda: jl.evolve(0.0, 1.0, gamma=0, bc=lambda t: WALL), f"{SERIES} {REST} t steps"),
]


def signature(function):
    arguments = inspect.signature(function).parameters.values()
    return str(inspect.Signature([a.replace(annotation=a.empty) for a in arguments]))


def test_the_public_names():
    assert jl.__all__ == list(SIGNATURES)
    assert {name for name in vars(jl) if not name.startswith("_")} == set(SIGNATURES)


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_name_keeps_its_signature_and_has_an_example(name):
    thing = getattr(jl, name)
    assert ">>>" in thing.__doc__
    if SIGNATURES[name]:
        assert signature(thing) == SIGNATURES[name]


@pytest.mark.parametrize("name", MEMBERS)
def test_the_members_of_a_class(name):
    cls = getattr(jl, name)
    members = {key: getattr(cls, key) for key in dir(cls) if key[0] != "_" or key == "__call__"}
    assert all(member.__doc__ for member in members.values())
    found = {key: signature(m) if callable(m) else None for key, m in members.items()}
    assert found == MEMBERS[name]


@pytest.mark.slow
@pytest.mark.parametrize(("make", "names"), LEAVES, ids=range(len(LEAVES)))
def test_the_leaves_keep_their_names_and_order(make, names):
    paths, leaves = zip(*jax.tree.leaves_with_path(make()), strict=True)
    assert [jax.tree_util.keystr(path)[1:] for path in paths] == names.split()
    assert all(np.issubdtype(leaf.dtype, np.inexact) for leaf in leaves)
