"""Logs of a known cell, from equations of their own: an OCV, a series resistor and one RC branch."""

import numpy as np

from bmsd.lab import Log

CAPACITY_AH, SERIES_OHM, BRANCH_OHM, TAU_S = 5.0, 0.02, 0.015, 40.0
PULSE_OHM = SERIES_OHM + BRANCH_OHM * (1 - np.exp(-10 / TAU_S))
STEP_S = 2.0


def ocv_v(soc):
    return 3.4 + 0.6 * soc + 0.2 * soc**2 - 0.5 * np.exp(-25 * soc)


class Cycler:
    def __init__(self, soc=1.0, temperature_c=25.0, resistance=1.0):
        self.soc, self.temperature_c, self.resistance = soc, temperature_c, resistance
        self.branch_v, self.time_s, self.rows = 0.0, 0.0, []
        self.hold(0.0, 60)

    def _step(self, current_a):
        self.soc -= current_a * STEP_S / 3600 / CAPACITY_AH
        self.branch_v += (current_a * BRANCH_OHM * self.resistance - self.branch_v) * (1 - np.exp(-STEP_S / TAU_S))
        self.time_s += STEP_S
        voltage_v = ocv_v(self.soc) - self.branch_v - current_a * SERIES_OHM * self.resistance
        self.rows.append((self.time_s, current_a, voltage_v, self.soc))

    def hold(self, current_a, seconds):
        for _ in range(round(seconds / STEP_S)):
            self._step(current_a)
        return self

    def go_to(self, soc, current_a):
        return self.hold(np.sign(self.soc - soc) * current_a, abs(self.soc - soc) * CAPACITY_AH * 3600 / current_a)

    def fill(self):
        """At C/2, and then at 4.2 V down to C/100."""
        while (amps := min(2.5, (4.2 + self.branch_v - ocv_v(self.soc)) / SERIES_OHM / self.resistance)) > 0.05:
            self._step(-amps)
        return self.hold(0.0, 600)

    def drive_to(self, soc, regen_a=3.0):
        random = np.random.default_rng(len(self.rows))
        while self.soc > soc:
            amps = random.choice([0.0, random.uniform(0, 8), random.uniform(-regen_a * (self.soc < 0.95), 8)])
            self.hold(amps, min(random.integers(4, 90), max((self.soc - soc) * 2000, STEP_S)))
        return self.hold(0.0, 600)

    def unlogged(self, soc, seconds):
        """Move to another SOC, and rest, with the logger off."""
        self.soc, self.branch_v, self.time_s = soc, 0.0, self.time_s + seconds
        return self.hold(0.0, 120)

    def log(self, name="log.csv", counter=False):
        time_s, current_a, voltage_v, soc = np.array(self.rows).T
        voltage_v = voltage_v + np.random.default_rng(0).normal(0, 0.0005, len(soc))
        discharged_ah = 7.0 - soc * CAPACITY_AH if counter else None
        return Log(name, time_s, current_a, voltage_v[:, None], np.full(len(soc), self.temperature_c), discharged_ah)

    def write(self, path):
        log = self.log()
        table = np.column_stack([log.time_s, log.current_a, log.voltage_v, log.temperature_c])
        np.savetxt(path, table, "%.4f", ",", header="time_s,current_a,voltage_v,temperature_c", comments="")
        return path
