"""Store a pickle and a checkpoint of every kind of object, as the installed jaxlag makes them.

Run `python -m tests.stored.freeze FOLDER` once for each release that stores something new.
`format_1` was made by jaxlag 0.1.0 (commit d3bf3cb), `format_2` by 0.2.0 (commit 1c09653) and
`format_2_later` by 0.3.0, all with JAX 0.10.2. Never make them again.
"""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

from tests.stored.objects import FORMATS, named_leaves

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, stored in FORMATS[folder.name].items():
        thing = stored.build()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        np.savez(folder / f"{name}.npz", **named_leaves(thing))
