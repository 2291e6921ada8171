"""The contenders and their settings. docs/peers.md has the search."""

from typing import NamedTuple

from benchmarks.contenders.workload import COUNT, Settings

LOOP_MEMBERS = 32  # A loop costs the same for each member, so a few give its rate.


class Contender(NamedTuple):
    """A way to solve the workload."""

    name: str
    library: str
    file: str
    settings: list[Settings]  # The cheapest that reach the tolerance, then others for the figure.
    timed: int = COUNT
    one_thread: bool = False

    @property
    def module(self) -> str:
        """The module whose `build` takes the settings."""
        return f"benchmarks.contenders.{self.file}"


def named(names: str, *rows: tuple[float, ...], **shared: object) -> list[Settings]:
    """Settings from rows of values."""
    return [dict(zip(names.split(), row, strict=True)) | shared for row in rows]


# `choose_solver` turns each tolerance into settings.
JAXLAG = Contender(
    "jaxlag", "jaxlag", "jaxlag_grid", named("tol", (1e-10,), (1e-4,), (1e-7,), (1e-12,))
)
CONTENDERS = [
    JAXLAG,
    Contender(
        "jaxlag, tuned by hand",
        "jaxlag",
        "jaxlag_grid",
        named(
            "beta num_samples", (0.963, 50), (0.43, 24), (0.7, 39), (1.25, 62), n=256, num_nodes=257
        ),
    ),
    Contender(
        "Chebyshev matrix",
        "jax",
        "chebyshev_matrix",
        named("n cut", (56, 24.2), (36, 20.0), (44, 20.0), (66, 27.0)),
    ),
    Contender(
        "Chebyshev matrix, far samples dropped",
        "jax",
        "chebyshev_matrix",
        named("n cut num_samples", (80, 42.0, 44), (80, 66.0, 24), (80, 52.0, 34), (80, 38.0, 52)),
    ),
    Contender(
        "shenfun tables",
        "shenfun",
        "shenfun_tables",
        named("n beta num_samples", (79, 5.4, 63), (40, 4.5, 34), (60, 5.0, 48), (100, 5.4, 80)),
    ),
    Contender(
        "shenfun tables, folded",
        "shenfun",
        "shenfun_tables",
        named(
            "n beta num_samples",
            (160, 1.65, 51),
            (160, 0.69, 24),
            (160, 1.13, 39),
            (160, 2.08, 62),
            folded=True,
        ),
    ),
    Contender(
        "Dedalus",
        "dedalus",
        "dedalus_batch",
        named("n cut", (57, 24.5), (32, 20.0), (44, 20.0), (70, 30.0), block=512),
        one_thread=True,  # Dedalus asks for this when it is imported.
    ),
    Contender(
        "shenfun loop",
        "shenfun",
        "shenfun_loop",
        named("n beta", (79, 5.4), (40, 4.5), (60, 5.0), (100, 5.4)),
        timed=LOOP_MEMBERS,
        one_thread=True,  # Its matrices are too small to share out.
    ),
    Contender(
        "solve_bvp",
        "scipy",
        "scipy_bvp",
        named("n cut", (1200, 24.6), (75, 20.0), (300, 20.0), (3000, 30.0), grading=0.2),
        timed=LOOP_MEMBERS,
        one_thread=True,
    ),
]
