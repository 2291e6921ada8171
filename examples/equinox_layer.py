"""Train an Equinox module that holds a `Solver` as a layer, save it, and restore it.

Two dials drive three heaters of known shape, through wiring that is unknown. The module learns the
wiring from temperatures, which obey −u″ + γu = f with u(0) = 0 and come from the closed form. Its
solver has only 17 modes, so the fit is good only if it learns their scale β as well. Descent
from a small β can stop in a local minimum, so it starts high: `jl.tune_beta` would scan first.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import options, save
from tqdm import trange

import jaxlag as jl

jax.config.update("jax_enable_x64", True)
args = options(__doc__)

GAMMA, BETA, STEPS = 2.0, 12.0, 600 if args.quick else 2000
RATES = np.array([[1.0], [1.5 + 1.5j], [2 + 3j]])  # Heater k has the shape Re e^(−RATES[k] x).
WIRING = np.array([[1.0, -0.5], [0.5, 2.0], [-2.0, 1.0]])
x = np.linspace(0, 6, 121)


def exact(dials: np.ndarray) -> np.ndarray:
    responses = (np.exp(-RATES * x) - np.exp(-np.sqrt(GAMMA) * x)) / (GAMMA - RATES**2)
    return dials @ WIRING.T @ responses.real


class Rod(eqx.Module):
    wiring: eqx.nn.Linear
    solver: jl.Solver

    def __init__(self, key: jax.Array) -> None:
        self.wiring = eqx.nn.Linear(2, 3, use_bias=False, key=key)
        # A Python float would stay weakly typed, and `step` would compile again once it is updated.
        beta = np.float64(BETA)
        # That first β is so poor that the check would make its answers NaN.
        self.solver = jl.Solver(gamma=GAMMA, bc=jl.Dirichlet(0.0), n=16, beta=beta, check=False)

    def __call__(self, dials: jax.Array) -> jax.Array:
        return self.solver(lambda s: self.wiring(dials) @ jnp.exp(-RATES * s).real)(x)


train, test = np.random.default_rng(0).standard_normal((2, 16, 2))
model = Rod(jax.random.key(0))
# γ and the wall value are leaves too, and would be trained unless they were set aside.
trainable = jax.tree.map(lambda _: False, model)
trainable = eqx.tree_at(lambda m: (m.wiring.weight, m.solver.beta), trainable, (True, True))
weights, fixed = eqx.partition(model, trainable)
# The gradient in β shrinks with the squared error: Adam needs a short memory and a tiny eps.
optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS), b2=0.9, eps=1e-20)
predict = eqx.filter_jit(lambda model, dials: jax.vmap(model)(dials))


def loss(weights: Rod) -> jax.Array:
    return jnp.mean((predict(eqx.combine(weights, fixed), train) - exact(train)) ** 2)


@eqx.filter_jit
def step(weights: Rod, state: optax.OptState) -> tuple[Rod, optax.OptState]:
    updates, state = optimizer.update(eqx.filter_grad(loss)(weights), state)
    return eqx.apply_updates(weights, updates), state


state = optimizer.init(weights)
for _ in trange(STEPS, desc="training"):
    weights, state = step(weights, state)
model = eqx.combine(weights, fixed)

eqx.tree_serialise_leaves(args.out / "rod.eqx", model)
fresh = Rod(jax.random.key(1))
restored = eqx.tree_deserialise_leaves(args.out / "rod.eqx", fresh)
change = abs(predict(restored, test) - predict(model, test)).max()
untuned = eqx.tree_at(lambda m: m.solver, model, fresh.solver)
error, before = (abs(predict(m, test) - exact(test)).max(0) for m in (restored, untuned))
print(f"beta: {restored.solver.beta:.3f} (from {BETA})")
print(f"test error: {error.max():.1e} ({before.max():.1e} with the first beta)")
print(f"change on restoring: {change:.1e}")

figure, ax = plt.subplots()
ax.semilogy(x[1:], before[1:], label=f"first β = {BETA:g}")
ax.semilogy(x[1:], error[1:], label=f"trained β = {restored.solver.beta:.2f}")
ax.set(xlabel="x", ylabel="largest error on new dial settings", title="The restored module")
ax.legend()
save(figure, args.out, "equinox_layer")
assert change == 0
assert error.max() < 1e-5
