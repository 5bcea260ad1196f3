"""Least squares with lower bounds, from the normal equations."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bmsd.base.arrays import Bools, Floats

_MOST_EXCHANGES = 200


def solve_bounded(normal: Floats, right: Floats, lowest: Floats, held: Bools | None = None) -> tuple[Floats, Bools]:
    """Minimise u' normal u / 2 - right' u for u >= lowest. Returns u and which bounds hold, to start the next from.

    Block principal pivoting (Judice and Pires 1994). SciPy's solvers move one bound at a time, which at a thousand
    unknowns takes seconds where this takes a few factorisations.
    """
    scale = 1 / np.sqrt(np.diag(normal))
    normal, right, lowest = normal * scale * scale[:, None], right * scale, lowest / scale
    normal[np.diag_indices_from(normal)] += 1e-13
    held = np.zeros(len(right), bool) if held is None else held.copy()
    fewest, chances = len(right) + 1, 5
    for _ in range(_MOST_EXCHANGES):
        u, free = np.where(held, lowest, 0.0), np.flatnonzero(~held)
        factor = cho_factor(normal[np.ix_(free, free)], overwrite_a=True, check_finite=False)
        u[free] = cho_solve(factor, (right - normal @ u)[free], check_finite=False)
        wrong = np.flatnonzero(np.where(held, normal @ u - right < -1e-7, u < lowest))
        if not len(wrong):
            break
        fewest, chances = (len(wrong), 5) if len(wrong) < fewest else (fewest, chances - 1)
        held[wrong if chances >= 0 else wrong[-1]] ^= True
    return np.maximum(u, lowest) * scale, held
