"""The screening of a nucleus in the Thomas–Fermi atom.

    u″ = u^(3/2) / √x,    u(0) = 1

u has half powers of x at the wall, and nears Sommerfeld's 144/x³ only after many decades. The mesh
that both need is found by jaxlag.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)
PUBLISHED_SLOPE = -1.588071022611375  # Boyd, J. Comput. Appl. Math. 244 (2013)

u = jl.solve_bvp(lambda x, u: u[2] - abs(u[0]) ** 1.5 / jnp.sqrt(x), jl.Dirichlet(1.0))
slope = u.derivative()(0.0)

# The atom is neutral: its electrons add up to the nucleus's charge.
electrons = jl.approximate(lambda x: np.sqrt(x) * abs(u(x)) ** 1.5).integral()
print(f"slope: {slope:.12f}")
print(f"electrons: {electrons:.12f}")
print(f"pieces: {len(u.breakpoints)}")

x = np.geomspace(1e-8, 1e6, 600)
shells = abs(x * u(x)) ** 1.5
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.loglog(x, u(x), label="u")
left.loglog(x, 144 / x**3, "k:", label="144/x³")
left.loglog(u.breakpoints, u(u.breakpoints), "k|", label="breakpoints")
left.set(xlim=(1e-4, 1e5), ylim=(1e-13, 10), xlabel="radius x", ylabel="screening")
left.legend()
right.semilogx(x, shells)
right.set(xlim=(1e-4, 1e3), xlabel="radius x", ylabel="share of electrons per unit of log x")
save(figure, args.out, "thomas_fermi")
assert u.converged
assert abs(slope - PUBLISHED_SLOPE) < 1e-10
assert abs(electrons - 1) < 1e-9
