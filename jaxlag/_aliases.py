"""Pickles of release 0.1.0 name the modules that its classes lived in. This keeps them opening."""

import importlib
import sys

MOVED = {
    "_accuracy.tuning": "_solver.tuning",
    "_diagonal.grid": "_solver.grid",
    "_diagonal.solver": "_solver.solver",
    "_front.eigensolve": "_functions.spectrum",
    "_problems.expansion": "_functions.expansion",
    "_problems.parts": "_functions.parts",
    "_problems.samples": "_functions.samples",
    "_problems.solution": "_functions.solution",
}

for old, new in MOVED.items():
    sys.modules[f"jaxlag.{old}"] = module = importlib.import_module(f"jaxlag.{new}")
    sys.modules.setdefault(f"jaxlag.{old.partition('.')[0]}", module)  # Python imports it first
