"""The warning that an answer may be wrong."""

import inspect
import warnings


class AccuracyWarning(UserWarning):
    """An answer missed its tolerance. The message names the likely cause and the remedy.

    It is raised where a solve ends with `error > tol`, and where a gradient is in doubt. An answer
    with no safe digit is also NaN, unless `check=False`. Under `jit` and `vmap` nothing can be
    raised, so check `.converged` there, and also on a derivative or on a sum whose terms cancel.

    Examples:
        To make every miss an exception:

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jl.AccuracyWarning)
        ...     jl.solve(lambda x: np.exp(-x) * np.sin(9 * x), gamma=1, bc=jl.Dirichlet(0), n=8)
        Traceback (most recent call last):
        jaxlag.AccuracyWarning: solve missed tol=1e-10: ...
    """

    __module__ = "jaxlag"


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in jaxlag or JAX this is called."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxlag", "jax"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)
