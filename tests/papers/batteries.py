"""The papers' batteries, from their printed figures.

Each stands twice: as its paper's own equations, which make the voltages here, and as the keys of a model file.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from bmsd.lab import Log
from tests.support.cells import model_of


class Run(NamedTuple):
    time_s: np.ndarray
    current_a: np.ndarray
    voltage_v: np.ndarray
    soc: np.ndarray

    def measured(self, sigma_v, sigma_a=0.0, seed=0):
        noise = np.random.default_rng(seed).normal(size=(2, len(self.soc)))
        return self._replace(
            current_a=self.current_a + sigma_a * noise[0], voltage_v=self.voltage_v + sigma_v * noise[1]
        )

    def log(self):
        return Log("test", self.time_s, self.current_a, self.voltage_v[:, None])


class Battery(NamedTuple):
    keys: dict
    instant_v: Callable
    """The voltage without the RC pairs, by SOC and current."""
    pairs: tuple = ()
    """Resistance and capacitance, each by SOC."""

    def model(self):
        return model_of(self.keys)

    def run(self, soc, current_a, dt_s=1.0):
        """The states are the capacitors' voltages, as in the papers, and start from rest."""
        current_a = np.asarray(current_a, dtype=float)
        soc = soc - np.cumsum(np.r_[0, current_a[1:]]) * dt_s / 3600 / self.keys["capacity_ah"]
        voltage_v = self.instant_v(soc, current_a)
        for ohm, farad in self.pairs:
            kept, target_v, across_v = np.exp(-dt_s / (ohm(soc) * farad(soc))), ohm(soc) * current_a, 0.0
            for k in range(1, len(soc)):
                across_v = target_v[k] + kept[k] * (across_v - target_v[k])
                voltage_v[k] -= across_v
        return Run(dt_s * np.arange(len(soc)), current_a, voltage_v, soc)


def stages(*pairs, dt_s=1.0):
    """A current for each step, from pairs of amperes and seconds."""
    return np.concatenate([np.full(round(seconds / dt_s), float(amps)) for amps, seconds in pairs])


def _file(capacity_ah, soc, ocv, series, pairs, error_v):
    branches = [
        {"resistance_ohm": table, "time_constant_s": list(ohm(soc) * farad(soc))} for table, ohm, farad in pairs
    ]
    return {
        "capacity_ah": capacity_ah,
        "soc": list(soc),
        "ocv": ocv,
        "series": {"discharge_ohm": series},
        "branch": branches,
        "error": {"voltage_v": error_v, "load": 0.05},
    }


# Han and Sunwoo, "Extended Kalman filtering for state of charge estimation of lead-acid batteries", table 1: 8 V and
# 100 Ah. Its equation adds R i, so its resistances are negative. With the printed sign of H the voltage rises on
# discharge, so this is a reference case and no model of a real battery.
HAN_K = (6.8143, 6.4382e-5, 3.0301, 0.045671, 0.076233)
HAN_R_DISCHARGE, HAN_R_CHARGE, HAN_H = -2.3626e-2, -2.5436e-2, -0.56082


def _han_v(soc, current_a):
    last_loaded = np.maximum.accumulate(np.where(current_a != 0, np.arange(len(soc)), 0))
    ocv_v = np.dot(HAN_K, [soc**0, 1 / soc, soc, np.log(soc), np.log(1 - soc)])
    ohm = np.where(current_a > 0, HAN_R_DISCHARGE, HAN_R_CHARGE)
    return ocv_v + ohm * current_a - np.sign(current_a[last_loaded]) * HAN_H


HAN = Battery(
    {
        "chemistry": "lead-acid",
        "capacity_ah": 100.0,
        "ocv": {
            "voltage_v": {
                "polynomial": [HAN_K[0], HAN_K[2]],
                "inverse": HAN_K[1],
                "log": HAN_K[3],
                "log_complement": HAN_K[4],
            }
        },
        "hysteresis": {"instant_v": HAN_H},
        "series": {"discharge_ohm": -HAN_R_DISCHARGE, "charge_ohm": -HAN_R_CHARGE},
        "error": {"voltage_v": 0.02, "load": 0.05},
    },
    _han_v,
)

# Cui, Wang and Chen 2018, table 1: SOC, Rd and Rp in ohms, Cp in farads, and OCV. The battery held 32.5 Ah.
CUI_TABLE = np.array(
    [
        (0.9, 0.0238, 0.0085, 21373, 12.79),
        (0.8, 0.0223, 0.0085, 24306, 12.71),
        (0.7, 0.0238, 0.0069, 28116, 12.62),
        (0.6, 0.0223, 0.0092, 21521, 12.55),
        (0.5, 0.0238, 0.0085, 24235, 12.47),
        (0.4, 0.0285, 0.0085, 44470, 12.39),
        (0.3, 0.030, 0.0108, 32962, 12.33),
        (0.2, 0.0346, 0.0108, 32777, 12.26),
        (0.1, 0.0354, 0.0138, 25652, 12.19),
    ]
)
# Its equations 6 to 9: three parabolas and a line.
CUI_RD, CUI_RP, CUI_CP, CUI_OCV = (
    Polynomial.fit(CUI_TABLE[:, 0], column, degree).convert()
    for column, degree in zip(CUI_TABLE.T[1:], (2, 2, 2, 1), strict=True)
)
CUI = Battery(
    _file(
        32.5,
        np.linspace(0, 1, 21),
        {"voltage_v": {"polynomial": list(CUI_OCV.coef)}},
        {"polynomial": list(CUI_RD.coef)},
        [({"polynomial": list(CUI_RP.coef)}, CUI_RP, CUI_CP)],
        0.01,
    )
    | {"chemistry": "lead-acid"},
    lambda soc, amps: CUI_OCV(soc) - CUI_RD(soc) * amps,
    ((CUI_RP, CUI_CP),),
)

# Ahrens, Dong and Franznick 2024, fitted to P. Kollmeyer's Panasonic 18650PF. SOC counts from the rated 2.9 Ah.
AHRENS_CAPACITY_AH = 2.9
# Table 2.1.
AHRENS_SOC = np.array([5, 10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90, 95, 100]) / 100
AHRENS_OCV_V = np.r_[
    (3.23691, 3.34436, 3.39068, 3.45824, 3.51292, 3.55024, 3.60236),
    (3.66348, 3.76835, 3.86229, 3.94657, 4.05852, 4.1042, 4.17497),
]
# Table 2.3: SOC, R0, R1, C1, R2 and C2.
AHRENS_TABLE = np.array(
    [
        (0.1, 0.0353, 0.0483, 18.6077, 0.0546, 751.7144),
        (0.3, 0.0192, 0.0133, 10.2366, 0.0317, 1431.5031),
        (0.5, 0.0196, 0.0114, 15.313, 0.0313, 1500.2786),
        (0.7, 0.021, 0.0122, 25.2452, 0.0476, 996.0583),
        (0.9, 0.0247, 0.0107, 42.1654, 0.0395, 1155.6742),
    ]
)


def _ahrens():
    soc = np.linspace(0.1, 0.9, 17)
    r0, r1, c1, r2, c2 = (lambda z, of=of: np.interp(z, AHRENS_TABLE[:, 0], of) for of in AHRENS_TABLE.T[1:])
    ocv = {"soc": list(AHRENS_SOC), "voltage_v": list(AHRENS_OCV_V)}
    pairs = [(list(r1(soc)), r1, c1), (list(r2(soc)), r2, c2)]
    return Battery(
        _file(AHRENS_CAPACITY_AH, soc, ocv, list(r0(soc)), pairs, 0.005),
        lambda z, amps: np.interp(z, AHRENS_SOC, AHRENS_OCV_V) - r0(z) * amps,
        ((r1, c1), (r2, c2)),
    )


AHRENS = _ahrens()


def _zhang():
    """Zhang 2014, equations 2.1 to 2.6. It gives no capacity: 0.85 Ah is assumed, which suits its resistances."""

    def curve(a, b, *polynomial):
        return {
            "exponential": [a, b],
            "polynomial": polynomial,
        }, lambda z: a * np.exp(b * z) + Polynomial(polynomial)(z)

    ocv, series = curve(-1.031, -35, 3.685, 0.2156, -0.1178, 0.3201), curve(0.1562, -24.37, 0.07446)
    short = *curve(0.3208, -29.14, 0.04669), curve(-752.9, -13.51, 703.6)[1]
    long = *curve(6.603, -155.2, 0.04984), curve(-6056, -27.12, 4475)[1]
    # The capacitances turn negative at about 1 %, so the time constants are held below 2 %.
    soc = np.linspace(0.02, 1, 50)
    return Battery(
        _file(0.85, soc, {"voltage_v": ocv[0]}, series[0], [short, long], 0.002),
        lambda z, amps: ocv[1](z) - series[1](z) * amps,
        (short[1:], long[1:]),
    )


ZHANG = _zhang()
