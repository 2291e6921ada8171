"""Pickles of release 0.1.0 name the modules that its classes lived in. This keeps them opening."""

import importlib
import sys
import types

MOVED = {
    "_accuracy.tuning": "_solver.tuning",
    "_diagonal.grid": "_solver.grid",
    "_diagonal.solver": "_solver.solver",
    "_front.eigensolve": "_functions.spectrum",
    "_problems.expansion": "_functions.expansion",
    "_problems.parts": "_functions.parts _functions.pieces _functions.sources",
    "_problems.samples": "_functions.samples",
    "_problems.solution": "_functions.solution",
}

for old, new in MOVED.items():
    sys.modules[f"jaxlag.{old}"] = module = types.ModuleType(f"jaxlag.{old}")
    for name in new.split():
        vars(module).update(vars(importlib.import_module(f"jaxlag.{name}")))
    sys.modules.setdefault(f"jaxlag.{old.partition('.')[0]}", module)  # Python imports it first
