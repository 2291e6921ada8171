"""The promise that the front doors share: a miss warns, and nothing else does."""

import warnings

import jaxlag as jl


def flagged_if_missed(door, *arguments, **options):
    """The result of the call, which must have warned exactly if some member did not converge."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jl.AccuracyWarning)
        result = door(*arguments, **options)
    assert bool(caught) != result.converged.all()
    return result
