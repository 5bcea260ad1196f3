"""The model's own error, which sets the filter's noise: so many volts at rest, and a share of the polarisation."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from bmsd.base.arrays import Floats
from bmsd.lab.fit.grid import Design

# Another cell on another day is never nearer than this, however well the logs fit. The first is of the nominal voltage.
_LEAST_AT_REST, _LEAST_LOAD = 0.0008, 0.04
# Each node is drawn towards the error of the whole fit, as if by this many voltages.
_POOLED = 3.0
_ROUNDS = 8


class Noise(NamedTuple):
    """Standard deviations by temperature and SOC."""

    at_rest_v: Floats
    load: Floats

    def variance(self, design: Design, polarisation_v: Floats) -> Floats:
        return design.interpolate(self.at_rest_v**2) + design.interpolate(self.load**2) * polarisation_v**2


def estimate_noise(
    design: Design, worth: Floats, residual_v: Floats, polarisation_v: Floats, nominal_v: float
) -> Noise:
    """The most likely pair at each node, by the multiplicative update for variance components."""
    shape = design.grid.block.shape[1:]
    least = (_LEAST_AT_REST * nominal_v) ** 2, _LEAST_LOAD**2
    variances = [np.full(shape, 4 * each) for each in least]
    for _ in range(_ROUNDS):
        at_rest, load = design.interpolate(variances[0]), design.interpolate(variances[1]) * polarisation_v**2
        whole = at_rest + load
        for n, part in enumerate((at_rest, load)):
            say = worth * part / whole
            seen = gaussian_filter(design.gather(say), (0.4, 0.6), mode="nearest")
            excess = gaussian_filter(design.gather(say * residual_v**2 / whole), (0.4, 0.6), mode="nearest")
            pooled = np.exp(np.average(np.log(variances[n]), weights=seen + 1e-9))
            variances[n] = np.maximum((variances[n] * excess + _POOLED * pooled) / (seen + _POOLED), least[n])
    return Noise(np.sqrt(variances[0]), np.sqrt(variances[1]))
