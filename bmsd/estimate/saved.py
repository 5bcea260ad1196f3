"""The filters as plain, versioned data."""

from typing import Any

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.base.errors import InputError
from bmsd.cell.layout import DRAIN, SOC
from bmsd.estimate.layout import (
    ABOVE,
    BELOW,
    COLD,
    CORRECTED,
    HIGHEST,
    KEYED_ON,
    LOWEST,
    NOTES,
    PHASE,
    RUNNING,
    STARTING,
    WIDTH,
    Bank,
    Factors,
)
from bmsd.estimate.line import REACH

VERSION = 2
# In version 1 the notes ended before BELOW.
_READABLE = (1, VERSION)
# The filter drops a variance that has died away sooner than its covariances, so one this small is no scale for them.
_DIED_AWAY = 1e-12


def dump(factors: Factors, bank: Bank) -> dict[str, Any]:
    arrays = bank._asdict()
    for name in ("covariance", "factor_covariance"):
        arrays[name] = (arrays[name] + arrays[name].transpose(0, 2, 1)) / 2
    return {"version": VERSION, "tracked": factors.tracked.tolist()} | {
        name: each.tolist() for name, each in arrays.items()
    }


def _repaired(covariance: Floats) -> Floats:
    """Rounding in storage may leave a covariance a little short of positive semi-definite."""
    if not covariance.size:
        return covariance
    variances = np.einsum("cii->ci", covariance)
    scale = np.sqrt(np.where(variances > _DIED_AWAY, variances, 1.0))
    lowest = np.linalg.eigvalsh(covariance / scale[:, :, None] / scale[:, None, :])[:, 0]
    if (lowest < -1e-3).any():
        raise ValueError("a covariance is not positive semi-definite")
    variances *= 1 + np.where(lowest < -1e-10, -lowest, 0.0)[:, None]
    return covariance


def _read(data: dict[str, Any], name: str, shape: tuple[int, ...]) -> Floats:
    values = np.array(data[name], dtype=float)
    if (values.shape != shape and (values.size or 0 not in shape)) or not np.isfinite(values).all():
        raise ValueError(f"{name} is not {' x '.join(map(str, shape))} finite numbers")
    return values.reshape(shape)


def load(data: dict[str, Any], factors: Factors, blank: Bank) -> Bank:
    """Fill `blank` from `data`. The tracked parameters may have changed since: each keeps its value and variance."""
    try:
        if data["version"] not in _READABLE:
            raise ValueError(f"it has version {data['version']}, and this bmsd reads up to {VERSION}")
        before = np.array(data["tracked"], dtype=np.int64)
        cells, states = blank.state.shape
        shapes = {name: each.shape for name, each in blank._asdict().items()}
        shapes |= {"factor_covariance": (cells, len(before), len(before)), "sensitivity": (cells, len(before), states)}
        shapes["notes"] = cells, BELOW if data["version"] == 1 else NOTES
        saved = Bank(**{name: _read(data, name, shape) for name, shape in shapes.items()})
        if (
            not np.isin(saved.notes[:, PHASE], (COLD, RUNNING, KEYED_ON, STARTING)).all()
            or (abs(saved.state[:, SOC]) > 1e3).any()
        ):
            raise ValueError("it holds an impossible state")
        blank.covariance[:], factor_covariance = _repaired(saved.covariance), _repaired(saved.factor_covariance)
        variance = saved.untracked_variance.copy()
        variance[:, before] = np.einsum("cii->ci", factor_covariance)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"the saved estimates do not fit this pack: {error}") from error

    blank.state[:], blank.notes[:, : saved.notes.shape[1]] = saved.state, saved.notes
    if data["version"] == 1:
        blank.notes[:, CORRECTED], blank.notes[:, [BELOW, ABOVE]] = 0.0, REACH * blank.notes[:, [WIDTH]]
    blank.factors[:] = np.clip(saved.factors, factors.limits[:, LOWEST], factors.limits[:, HIGHEST])
    if np.array_equal(before, factors.tracked):
        blank.factor_covariance[:], blank.sensitivity[:] = factor_covariance, saved.sensitivity
    else:
        blank.covariance[:] += np.einsum("cai,cab,cbj->cij", saved.sensitivity, factor_covariance, saved.sensitivity)
        blank.factor_covariance[:] = 0.0
        np.einsum("cii->ci", blank.factor_covariance)[:] = variance[:, factors.tracked]
        if DRAIN not in factors.tracked:
            blank.factors[:, DRAIN] = 0.0
    blank.untracked_variance[:] = variance
    blank.untracked_variance[:, factors.tracked] = 0.0
    return blank
