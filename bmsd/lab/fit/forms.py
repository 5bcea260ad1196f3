"""The models that `bmsd fit --model` offers. Each is the general model with terms left out or tied together."""

from typing import NamedTuple


class Form(NamedTuple):
    branches: int = 0
    formula_ocv: bool = False
    """Plett's K0 - K1/z - K2 z + K3 ln z + K4 ln(1 - z), in place of a table."""
    instant: bool = False
    hysteresis: bool = False
    zero_gain: bool = False
    """The branches are signed and add up to nothing, as in the ESC model's filter."""
    over_soc: bool = False
    """Resistances and hysteresis vary with SOC."""
    general: bool = False
    """Fixed time constants, resistances that saturate, and an OCV that varies with temperature."""
    loaded_only: bool = False
    """Rows at rest are left out, as the model has no relaxation to follow them with (Han and Sunwoo)."""
    from_pulses: bool = False
    """The search starts from the rests after pulses, and the slowest time constant may vary with SOC (Cui)."""


FORMS = {
    "general": Form(branches=4, instant=True, hysteresis=True, over_soc=True, general=True),
    "combined": Form(formula_ocv=True),
    "combined-zero-state": Form(formula_ocv=True, instant=True, loaded_only=True),
    "simple": Form(),
    "zero-state": Form(instant=True),
    "one-state": Form(hysteresis=True),
    "esc2": Form(branches=2, hysteresis=True, zero_gain=True),
    "esc4": Form(branches=4, hysteresis=True, zero_gain=True),
    "thevenin1": Form(branches=1, over_soc=True, from_pulses=True),
    "thevenin2": Form(branches=2, over_soc=True, from_pulses=True),
}
