"""Running an example as a script."""

import contextlib
import io
import re
import runpy

import jax
import matplotlib.image
import numpy as np
import pytest

from tests.processes import ROOT


def run_here(script, *arguments):
    """Like `processes.run`, but with no imports to repeat, and sharing what is compiled."""
    with (
        pytest.MonkeyPatch.context() as patch,
        matplotlib.rc_context(),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        patch.setattr("sys.argv", [script, *arguments])
        patch.syspath_prepend((ROOT / script).parent)
        # An example has to turn float64 on for itself.
        jax.config.update("jax_enable_x64", False)
        try:
            runpy.run_path(str(ROOT / script), run_name="__main__")
        finally:
            jax.config.update("jax_enable_x64", True)
    return printed.getvalue()


def figures_of(name, out, run=run_here):
    """Run an example, check its plot, and return the numbers that it printed, by label."""
    printed = run(f"examples/{name}.py", "--quick", "--out", str(out))
    colours = matplotlib.image.imread(out / f"{name}.png")[..., :3]
    # Axes and text are grey, so only data bring colour.
    assert (np.ptp(colours, axis=-1) > 0.2).mean() > 0.002
    lines = re.findall(r"^([a-z ]+): (-?\d\S*)", printed, re.MULTILINE)
    return {label: float(number) for label, number in lines}
