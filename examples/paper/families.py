"""The five families of exact solutions in section 5 of Liu, Wang and Li, arXiv:1609.06098."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import jaxlag as jl

GAMMA = 1.0
MU = 1.0

POWERS = (2.0, 3.0, 4.0)
"""Our choice of h: the text of the paper does not give its own."""


def condition(wall: str) -> jl.Dirichlet | jl.Robin:
    """The paper's condition for a "Dirichlet" or a "Robin" wall."""
    return {"Dirichlet": jl.Dirichlet(1.0), "Robin": jl.Robin(MU, 0.0)}[wall]


@dataclass(frozen=True)
class Family:
    """Exact solutions u(x, h) of −u″ + γu = f that share a wall condition.

    `regularity` maps h to the supremum of the r for which ‖u‖_(r,−1,β) is finite. It is None for
    an exponential family, which has no h and is run at several β instead.
    """

    name: str
    formula: str
    exact: Callable[[jax.Array, jax.Array], jax.Array]
    wall: str
    regularity: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def algebraic(self) -> bool:
        return self.regularity is not None

    @property
    def betas(self) -> tuple[float, ...]:
        return (4.0,) if self.algebraic else (1.0, 2.0, 4.0)

    @property
    def powers(self) -> np.ndarray:
        return np.array(POWERS if self.algebraic else [0.0])

    @property
    def labels(self) -> list[str]:
        name, values = ("h", POWERS) if self.algebraic else ("β", self.betas)
        return [f"{name} = {value:g}" for value in values]

    @property
    def weight_shift(self) -> float:
        """The s of the weight 1/(s + x) in the error estimates of section 4.2."""
        return 0.0 if self.wall == "Dirichlet" else 1.0

    def predicted_slopes(self) -> np.ndarray:
        """The predicted slope of the logarithm of each error, with shape `(norm, curve)`.

        It is against log βN for an algebraic family, and against N for an exponential one.
        """
        if self.regularity is not None:
            r = self.regularity(self.powers)
            return np.array([(1 - r) / 2, (1 - r) / 2, -r / 2])
        # The paper gives no rate here. The Laguerre coefficients of e^(−sx) are a geometric
        # sequence, and both families oscillate with s = 1 ± 2i, which is their slowest term.
        s, half = 1 + 2j, np.array(self.betas) / 2
        return np.tile(np.log(abs((s - half) / (s + half))), (3, 1))


FAMILIES = (
    Family(
        "dirichlet_exponential",
        "exp(−x) (sin 2x + 1)",
        lambda x, h: jnp.exp(-x) * (jnp.sin(2 * x) + 1),
        "Dirichlet",
    ),
    Family(
        "dirichlet_algebraic",
        "(x + 1) / (1 + x)ʰ",
        lambda x, h: (x + 1) / (1 + x) ** h,
        "Dirichlet",
        lambda h: 2 * h - 2,
    ),
    Family(
        "dirichlet_oscillating",
        "(sin 2x + 1) / (1 + x)ʰ",
        lambda x, h: (jnp.sin(2 * x) + 1) / (1 + x) ** h,
        "Dirichlet",
        lambda h: 2 * h,
    ),
    Family(
        "robin_exponential",
        "exp(−x) (sin 2x + cos 2x)",
        lambda x, h: jnp.exp(-x) * (jnp.sin(2 * x) + jnp.cos(2 * x)),
        "Robin",
    ),
    Family(
        "robin_oscillating",
        "(sin 2x + cos 2x) / (h + x)ʰ",
        lambda x, h: (jnp.sin(2 * x) + jnp.cos(2 * x)) / (h + x) ** h,
        "Robin",
        lambda h: 2 * h,
    ),
)
