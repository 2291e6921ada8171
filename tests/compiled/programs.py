"""A reading as a function of one parameter, for each front door and each path of `Solver`.

Run as a script with a name and some sizes, it prints the values and gradients under `jit`.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxlag as jl

X, HOT = np.array([0.05, 0.12, 0.3]), jl.Dirichlet(1.0)
POINT = 0.03


def soil(d):
    return jl.Transport(diffusion=lambda x: d * (2 - jnp.exp(-x)))


def fin(d):
    return jl.Transport(diffusion=lambda x: 1 + d * jnp.exp(-x), drift=0.3, reaction=1.0)


def decays(d, count):
    return lambda x: jnp.exp(-(d + np.linspace(1, 2, count)[:, None]) * x)


def solver(n, **options):
    return jl.Solver(**{"bc": HOT, "n": n, "beta": 8.0} | options)


def beam(d):
    return {"operator": jl.Elliptic(1 + d, 2.0, 1.0), "bc": jl.Dirichlet(1.0, 0.0)}


def levels(states):
    return states.values.real.sum() + (abs(states.functions(X)) ** 2).sum()


def heat(n, **options):
    return jl.evolve(0.0, 0.3, **{"bc": HOT, "n": n, "beta": 77.0, "tol": 1e-3} | options)(X)


def trapped(d):
    return lambda x, u, lam: -u[2] + (x * x + d * x - lam) * u[0]


PROGRAMS = {
    "solve": lambda d, n: jl.solve(decays(d, 3), gamma=1 + d, bc=HOT, n=n, beta=8.0)(X),
    "solve at order 4": lambda d, n: jl.solve(decays(d, 3), **beam(d), n=n, beta=8.0, tol=1e-6)(X),
    "solve with a Transport": lambda d, n: jl.solve(0.0, operator=fin(d), bc=HOT, n=n, beta=8.0)(X),
    "approximate": lambda d, n: jl.approximate(decays(d, 3), n=n, beta=8.0)(X),
    "solve_bvp": lambda d, n: jl.solve_bvp(
        lambda x, u: u[2] - (1 + d) * jnp.sinh(u[0]), HOT, n=n, beta=16.0, tol=1e-8
    )(X),
    "eigensolve": lambda d, n: levels(
        jl.eigensolve(lambda x: x * x + d * x, bc=jl.Dirichlet(0.0), k=2, n=n, beta=30.0, tol=1e-8)
    ),
    "eigenmodes": lambda d, n: levels(
        jl.eigenmodes(trapped(d), jl.Dirichlet(0.0), n=n, beta=30.0, tol=1e-6)
    ),
    "evolve": lambda d, n: heat(n, operator=soil(d)),
    "evolve in modes": lambda d, n: heat(n, operator=jl.Transport(diffusion=d)),
    "evolve in steps": lambda d, n: heat(
        n, operator=soil(d), bc=lambda t: jl.Dirichlet(t * t), steps=4, tol=1e-2
    ),
    "Solver by scans": lambda d, n: solver(n, **beam(d))(decays(d, 3))(X),
    "Solver folded once": lambda d, n: solver(n, gamma=1.0)(decays(d, 1100))(X),
    "Solver folded in the trace": lambda d, n: solver(n, gamma=1 + d)(decays(d, 1100))(X),
    "Solver by sine modes": lambda d, n: solver(n, gamma=d + np.arange(1, 301))(decays(d, 300))(X),
    "Solver at points": lambda d, n: solver(n, gamma=1.0, beta=8 + d).at(X)(decays(d, 300)),
    "Solver with a Transport": lambda d, n: solver(n, operator=fin(d))(decays(d, 300))(X),
    "Solver by iteration": lambda d, n: solver(n, operator=fin(d * np.arange(3)[:, None]))(0.0)(X),
}


def value_and_grad(name, n):
    return jax.value_and_grad(lambda d: PROGRAMS[name](d, n).sum())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, *sizes = sys.argv[1:]
    results = [jax.jit(value_and_grad(name, int(n)))(POINT) for n in sizes]
    print(json.dumps(np.array(results).tolist()))
