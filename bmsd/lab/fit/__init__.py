"""Make a cell model from cycler logs."""

from bmsd.lab.fit.fitting import Fit, FitOptions, fit_cell

__all__ = ["Fit", "FitOptions", "fit_cell"]
