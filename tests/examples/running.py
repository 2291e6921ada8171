"""Running an example as a user would."""

import re

import matplotlib.image
import numpy as np

from tests.processes import run


def figures_of(name, out):
    """Run an example, check its plot, and return the numbers that it printed, by label."""
    printed = run(f"examples/{name}.py", "--quick", "--out", str(out))
    colours = matplotlib.image.imread(out / f"{name}.png")[..., :3]
    # Axes and text are grey, so only data bring colour.
    assert (np.ptp(colours, axis=-1) > 0.2).mean() > 0.002
    lines = re.findall(r"^([a-z ]+): (-?\d\S*)", printed, re.MULTILINE)
    return {label: float(number) for label, number in lines}
