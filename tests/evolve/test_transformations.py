import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erfc
from numpy.testing import assert_allclose

import jaxlag as jl
from tests.evolve.catalogue import COLD, EXACT_IN_TIME, HOT, SEALED, STEPPED, advect, gaussian

pytestmark = pytest.mark.slow


def same_gradients(found, exact, point, rtol=1e-7, transform=jax.jit):
    point = jnp.array(point)
    assert_allclose(transform(jax.jacrev(found))(point), jax.jacfwd(exact)(point), rtol, 1e-11)


def plain(function):
    return function


def test_gradients_with_no_steps():
    def found(p):
        a, gamma, wall, t, start, far = p
        operator = jl.Elliptic(0.0, a)
        u = jl.evolve(
            far, t, operator=operator, bc=jl.Dirichlet(wall), n=48, far_field=far, start=start
        )
        hump = jl.evolve(lambda x: jnp.exp(-a * x * x), t, gamma=gamma, bc=SEALED, n=64, beta=8.0)
        return jnp.where(u.converged & hump.converged, 1, np.nan) * jnp.stack([u(1.0), hump(1.0)])

    def exact(p):
        a, gamma, wall, t, start, far = p
        front = far + (wall - far) * erfc((1 - start) / (2 * jnp.sqrt(a * t)))
        return jnp.stack(
            [front, jnp.exp(-gamma * t - a / (1 + 4 * a * t)) / jnp.sqrt(1 + 4 * a * t)]
        )

    same_gradients(found, exact, [0.7, 0.0, 2.0, 1.5, 0.2, 0.5])


def test_gradients_in_a_drift_and_in_mu():
    def found(p):
        b, mu, t = p
        options = {"n": 64, "beta": 10.0}
        solute = jl.evolve(0.0, t, operator=jl.Transport(drift=b), bc=HOT, **options)
        return jnp.stack(
            [solute(1.0), jl.evolve(0.0, t, gamma=0.0, bc=jl.Robin(mu, mu), **options)(1.0)]
        )

    def exact(p):
        b, mu, t = p
        root = 2 * jnp.sqrt(t)
        solute = (erfc((1 - b * t) / root) + jnp.exp(b) * erfc((1 + b * t) / root)) / 2
        return jnp.stack(
            [solute, erfc(1 / root) - jnp.exp(mu + mu * mu * t) * erfc(1 / root + mu * root / 2)]
        )

    same_gradients(found, exact, [0.0, 1.5, 0.8])


def front(p, t, x):
    return p[0] * (1 - jnp.tanh(p[0] * (x - p[0] * t - p[2]) / (2 * p[1])))


def burgers(p, t, **sizes):
    return jl.evolve(
        lambda x: front(p, 0.0, x),
        t,
        operator=jl.Transport(diffusion=p[1]),
        bc=lambda t: jl.Dirichlet(front(p, t, 0.0)),
        forcing=advect,
        **sizes,
    )


@pytest.mark.parametrize("steps", [8, 70])
@pytest.mark.exhaustive
def test_gradients_through_steps_at_times_that_end_them(steps):
    same_gradients(
        lambda p: burgers(p, p[3:], n=64, beta=12.0, steps=steps)(0.7),
        lambda p: front(p, p[3:], 0.7),
        [1.0, 0.5, 0.1, 0.0, 0.5, 1.0],
    )


def test_gradients_through_steps_with_a_rest():
    def wave(p, t, x):
        a, b, _ = p
        return jnp.exp(3j * t + (b - jnp.sqrt(b * b + 12j * a)) / (2 * a) * x).real

    def found(p):
        def bc(t):
            return jl.Robin(p[2], p[2] * wave(p, t, 0.0) - jax.grad(wave, 2)(p, t, 0.0))

        operator = jl.Transport(diffusion=lambda x: p[0] + 0 * x, drift=p[1])
        return jl.evolve(
            lambda x: wave(p, 0.0, x), 1.0, operator=operator, bc=bc, n=40, beta=3.5, steps=8
        )(0.5)

    same_gradients(found, lambda p: wave(p, 1.0, 0.5), [0.8, 0.5, 2.0])


@pytest.mark.thorough
def test_under_vmap_each_member_is_judged_alone():
    def member(viscosity, t):
        return burgers([1.0, viscosity, 0.0], t, n=64, steps=8)

    t = jnp.array([[0.5, 1.0], [0.5, 1.0], [1.0, 0.5], [0.5, 1.0]])
    u = jax.jit(jax.vmap(member))(jnp.array([0.5, 0.08, 0.5, -0.5]), t)
    assert u.converged.all(-1).tolist() == [True, False, False, False]
    assert_allclose(u[0](1.0), 1 - np.tanh(1 - t[0]), atol=1e-10)
    assert np.isnan(u(1.0)[2:]).all()
    assert u[0, 1].t == 1


def test_the_sizes_of_a_result_serve_under_jit():
    first = (case := STEPPED["a wall that jumps"]).solve()
    u = jax.jit(lambda steps: case.solve(n=first.n, beta=first.beta, steps=steps))(first.steps)
    assert u.converged.all()
    assert case.errors(u).max() < 1e-10


@pytest.mark.parametrize("name", ["a wall that jumps", "a brief pulse", "a far source"])
def test_what_even_steps_cannot_see_is_flagged(name):
    case = STEPPED[name]
    u = jax.jit(lambda: case.solve(n=32, beta=40.0, steps=3, check=False))()
    assert case.errors(u).ravel()[-1] > 1e-4
    assert not u.error.ravel()[-1] < 1e-4


def test_a_rough_start_is_flagged_under_jit():
    case = EXACT_IN_TIME["a box"]
    u = jax.jit(lambda height: case._replace(u0=lambda x: height * case.u0(x)).solve(n=64))(1.0)
    assert (case.errors(u) < u.error).all()


def test_jit_asks_for_its_sizes():
    with pytest.raises(TypeError, match="pass n"):
        jax.jit(lambda t: jl.evolve(0.0, t, gamma=0.0, bc=HOT))(1.0)
    with pytest.raises(TypeError, match="pass steps"):
        jax.jit(lambda t: jl.evolve(0.0, t, gamma=0.0, bc=HOT, forcing=advect, n=8))(1.0)


@pytest.mark.exhaustive
def test_a_plain_gradient_resolves_a_start_whose_amplitude_is_zero():
    def reading(height):
        return jl.evolve(lambda x: height * gaussian(0, x, 9.0, 0.05), 1.0, gamma=0.0, bc=HOT)(8.0)

    assert_allclose(jax.grad(reading)(0.0), gaussian(1.0, 8.0, 9.0, 0.05), rtol=1e-8)


@pytest.mark.exhaustive
def test_a_plain_gradient_grades_its_steps():
    def reading(rate):  # the hot wall of u_t = u″ − rate · u
        return jl.evolve(0.0, 1.0, gamma=0.0, bc=HOT, forcing=lambda t, x, u: -rate * u[0])(0.5)

    exact = -(1.125 * erfc(0.25) - 0.5 * np.exp(-1 / 16) / np.pi**0.5)
    assert_allclose(jax.grad(reading)(0.0), -erfc(0.25) - exact, rtol=1e-8)


@pytest.mark.thorough
def test_an_edge_follows_a_jump_in_the_start():
    def box(width):
        return jl.evolve(lambda x: 1.0 * (x < width), 1.0, gamma=0.0, bc=COLD, tol=1e-6)(1.0)

    exact = (np.exp(-(0.6**2) / 4) - np.exp(-(1.4**2) / 4)) / (2 * np.pi**0.5)
    assert_allclose(jax.grad(box)(0.4), exact, rtol=1e-5)


def test_a_jump_that_moves_in_time_is_named():
    def pulse(end):
        return jl.evolve(0.0, 1.0, gamma=0.0, bc=lambda t: jl.Dirichlet(1.0 * (t < end)))(1.0)

    with pytest.warns(jl.AccuracyWarning, match=r"moves the jump at t=0\.4"):
        assert np.isnan(jax.grad(pulse)(0.4))


@pytest.mark.parametrize("transform", [jax.jit, pytest.param(plain, marks=pytest.mark.exhaustive)])
def test_a_reaction_moves_the_far_field_and_its_gradient(transform):
    sizes = {"n": 64, "beta": 10.0} if transform is jax.jit else {}

    def found(p):
        return jl.evolve(1.0, 1.0, gamma=p[0], bc=COLD, far_field=1.0, **sizes)(1.0)

    same_gradients(found, lambda p: jnp.exp(-p[0]) * (1 - erfc(0.5)), [0.0], transform=transform)


def sizes_of(u):
    return {"n": u.n, "beta": u.beta, "breakpoints": u.breakpoints, "steps": u.steps}


def replayed(solve, point):
    """The same problem at the sizes that a plain call finds for a nearby one."""
    sizes = sizes_of(solve(1.01 * np.array(point)))
    return lambda p: solve(p, **sizes)


def test_gradients_of_a_system():
    def solve(p, **sizes):
        diffusion, rate, t = p
        return jl.evolve(
            [lambda x: jnp.exp(-x * x), 0.0],
            t,
            equation=lambda t, x, u, ut: ut - diffusion * u[2] + rate * (u[0] - u[0, ::-1]),
            order=(2, 2),
            bc=SEALED,
            **sizes,
        )

    def exact(p):
        diffusion, rate, t = p
        spread, gap = 1 + 4 * diffusion * t, jnp.exp(-2 * rate * t)
        return jnp.exp(-1 / spread) / jnp.sqrt(spread) * jnp.stack([1 + gap, 1 - gap]) / 2

    solve = replayed(solve, point := [0.7, 1.5, 0.8])
    same_gradients(lambda p: solve(p)(1.0), exact, point)


def soliton(p, t, x):
    return p[0] / 2 / jnp.cosh(jnp.sqrt(p[0] / p[1]) * (x - p[0] * t) / 2) ** 2


def korteweg(p, **sizes):
    return jl.evolve(
        lambda x: soliton(p, 0.0, x),
        0.5,
        equation=lambda t, x, u, ut: ut + 6 * u[0] * u[1] + p[1] * u[3],
        order=3,
        start=-jnp.inf,
        **sizes,
    )


@pytest.mark.exhaustive
def test_gradients_on_the_whole_line():
    solve, x = replayed(korteweg, point := [2.0, 1.1]), jnp.array([-0.5, 1.5])
    same_gradients(lambda p: solve(p)(x), lambda p: soliton(p, 0.5, x), point)


def two_layers(p, **sizes):
    ground = jl.Transport(diffusion=lambda x: jnp.where(x < p[0], 1.0, p[1]))
    return jl.evolve(0.0, 1.0, operator=ground, bc=HOT, **sizes)


def images(p, x=0.4):
    k, ratio = jnp.arange(30), (jnp.sqrt(p[1]) - 1) / (jnp.sqrt(p[1]) + 1)
    return (ratio**k * (erfc(k * p[0] + x / 2) - ratio * erfc((k + 1) * p[0] - x / 2))).sum()


def test_gradients_in_the_depth_of_an_interface():
    sizes = sizes_of(two_layers(point := np.array([1.0, 4.0])))
    same_gradients(lambda p: two_layers(p, **sizes)(0.4), images, point)
    same_gradients(lambda p: two_layers(p, n=32, beta=4.0, breakpoints=p[:1])(0.4), images, point)


@pytest.mark.exhaustive
def test_a_plain_gradient_finds_the_interface():
    same_gradients(lambda p: two_layers(p)(0.4), images, [1.0, 4.0], transform=plain)


@pytest.mark.exhaustive
def test_hessians():
    def layered(p):
        return two_layers(p, n=32, beta=4.0, breakpoints=p[:1])(0.4)

    def travelling(p):
        return burgers(p, 1.0, n=64, beta=12.0, steps=8)(0.7)

    pairs = (layered, images, [1.0, 4.0]), (travelling, lambda p: front(p, 1.0, 0.7), [1, 0.5, 0.1])
    for found, exact, point in pairs:
        point = jnp.array(point)
        assert_allclose(jax.jit(jax.hessian(found))(point), jax.hessian(exact)(point), 1e-6, 1e-9)


@pytest.mark.exhaustive
def test_the_sizes_of_a_mesh_that_moved_serve_under_vmap():
    def solve(speed, **sizes):
        return jl.evolve(
            lambda x: jnp.exp(-x * x),
            [5.0, 20.0],
            equation=lambda t, x, u, ut: ut + speed * u[1],
            order=1,
            start=-jnp.inf,
            tol=1e-6,
            **sizes,
        )

    sizes, speeds = sizes_of(solve(1.0)), jnp.array([0.98, -0.99])
    u = jax.jit(jax.vmap(lambda speed: solve(speed, **sizes)))(speeds)
    assert u.converged.all()
    x = np.linspace(-25, 25, 201)
    assert_allclose(u(x), np.exp(-((x - speeds[:, None, None] * u.t[..., None]) ** 2)), atol=1e-6)


@pytest.mark.thorough
def test_reverse_mode_keeps_few_states():
    def memory(steps):
        gradient = jax.grad(lambda p: burgers(p, 1.0, n=128, beta=12.0, steps=steps)(0.7))
        compiled = jax.jit(gradient).lower(jnp.array([1.0, 0.5, 0.0])).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    # The room for a dense Jacobian is the same for any number of steps.
    assert memory(40_000) - memory(100) < 40_000 * 128 * 8 / 10
