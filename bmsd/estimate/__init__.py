"""The state filter, the parameter filter and key-on."""

from bmsd.estimate.estimator import Estimator, Readings, Trace
from bmsd.estimate.settings import EstimatorSettings

__all__ = ["Estimator", "EstimatorSettings", "Readings", "Trace"]
