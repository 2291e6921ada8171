"""Dedalus's tau method on [0, cut], with a block of members in each boundary value problem."""

import dedalus.public as d3
import numpy as np
from dedalus.tools import jacobi

from benchmarks.contenders.workload import POINTS, WALL_VALUE, Array, Method

# The pair of modes at wavenumber 0 has its own matrix and no sine, so it carries no member.
FIRST_MODE = 2


def build(n: int, cut: float, block: int) -> Method:
    """The members ride on the modes of a Fourier axis that is never transformed.

    No operator acts along that axis, so Dedalus factors one matrix and solves for a whole block
    at once. The block is even. Its set-up grows with the block, so the batch goes through in parts.
    """
    coordinates = d3.CartesianCoordinates("member", "x")
    distributor = d3.Distributor(coordinates, dtype=np.float64)
    members = d3.RealFourier(coordinates["member"], FIRST_MODE + block, (0, 1))
    interval = d3.Legendre(coordinates["x"], n, (0, cut))
    u, f = (distributor.Field(bases=(members, interval)) for _ in range(2))
    first_tau, second_tau, wall = (distributor.Field(bases=members) for _ in range(3))
    wall["c"][FIRST_MODE:] = WALL_VALUE

    slope = d3.Differentiate(u, coordinates["x"])
    tau_basis = interval.derivative_basis(1)
    taus = d3.Lift(first_tau, tau_basis, -1) + d3.Lift(second_tau, tau_basis, -2)
    problem = d3.LBVP([u, first_tau, second_tau])
    problem.add_equation((u - d3.Differentiate(slope, coordinates["x"]) + taus, f))
    problem.add_equation((u(x=0), wall))
    problem.add_equation(((slope + u)(x=cut), 0))  # Exact where f has died out.
    solver = problem.build_solver(matsolver="DenseInverse")
    solver.solve()  # The first solve assembles and factors, which is set-up.

    to_points = jacobi.build_polynomials(n, interval.a, interval.b, 2 * POINTS / cut - 1)
    modes_by_nodes = distributor.layouts[1]

    def solve(samples: Array) -> Array:
        values = np.empty((len(samples), len(POINTS)))
        for start in range(0, len(samples), block):
            part = samples[start : start + block]
            rows = slice(FIRST_MODE, FIRST_MODE + len(part))
            f.preset_layout(modes_by_nodes)
            f.data[:] = 0
            f.data[rows] = part
            solver.solve()
            np.matmul(u["c"][rows], to_points, out=values[start : start + block])
        return values

    return Method(distributor.local_grid(interval).ravel(), solve)
