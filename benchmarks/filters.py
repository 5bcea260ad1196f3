"""The EKF against the sigma-point filter, for error and cost, on Zhang's cell: `python -m benchmarks.filters`."""

from functools import partial

import numpy as np

from benchmarks.table import machine
from benchmarks.timing import cpu_seconds
from bmsd.estimate import Estimator, EstimatorSettings, Readings
from tests.papers.batteries import ZHANG, stages
from tests.support.cells import feed

FILTERS = "ekf", "sigma-point"
PERIODS_S = 1, 10, 25, 40
NOISES = (0.001, 0.001), (0.005, 0.01), (0.025, 0.05)
"""Of each sample: volts, and the current as a C-rate."""
RUNS = 50
_TRUE_SOC, _STATED_SOC, _SETTLING_S = 0.95, 0.75, 600.0
_CAPACITY_AH = ZHANG.keys["capacity_ah"]


def experiment(period_s):
    """Pulses of 1C for 200 s, 200 s apart, down to 6 %, where the exponentials bite. Every period divides them."""
    current_a = np.r_[0.0, stages(*[(0, 200), (_CAPACITY_AH, 200)] * 16, (0, 200))]
    run = ZHANG.run(_TRUE_SOC, current_a)
    return run._make(each[::period_s] for each in run)


def estimator(name, noise, cells):
    """The textbook form, which is told the noise. From a second on, a voltage's noise is that of its sample."""
    told = {"voltage_sigma_v": noise[0], "current_sigma_c": noise[1], "model_error": False, "parameters": ()}
    return Estimator(ZHANG.model(), cells, EstimatorSettings(filter=name, **told), _STATED_SOC)


def soc_rmse(name, period_s, noise, runs=RUNS):
    truth, errors = experiment(period_s), []
    # Charge is counted from samples, so a longer period gathers more of the current's noise.
    told = noise[0], noise[1] * np.sqrt(period_s)
    for seed in range(runs):
        run = truth.measured(noise[0], noise[1] * _CAPACITY_AH, seed)
        errors.append(feed(estimator(name, told, 1), *run[:3]).soc - run.soc)
    return float(np.sqrt(np.mean(np.square(errors)[:, truth.time_s > _SETTLING_S])))


def step_costs_s():
    """The CPU time of one prediction and correction, for one cell of a string. It is the same at any period."""
    run, cells = experiment(1).measured(NOISES[1][0]), 16
    count = cells * len(run.time_s)
    readings = Readings(
        np.repeat(run.time_s, cells), np.arange(count) % cells, np.repeat(run.voltage_v, cells), np.full(count, 25.0)
    )

    def once(each):
        each.key_on(None)
        each.update(run.time_s, run.current_a, readings)

    jobs = [partial(once, estimator(name, NOISES[1], cells)) for name in FILTERS]
    return [seconds / count for seconds in cpu_seconds(*jobs)]


def main():
    print(machine())
    print(f"\nSOC RMSE in points over {RUNS} runs: EKF / sigma-point\n")
    print("| Noise |", " | ".join(f"{each} s" for each in PERIODS_S), "|")
    print("|---" * (1 + len(PERIODS_S)) + "|")
    for noise in NOISES:
        pairs = (" / ".join(f"{100 * soc_rmse(name, each, noise):.2f}" for name in FILTERS) for each in PERIODS_S)
        print(f"| {1000 * noise[0]:g} mV, C/{1 / noise[1]:g} |", " | ".join(pairs), "|", flush=True)
    ekf_s, sigma_point_s = step_costs_s()
    print(f"\nOne step: {1e6 * ekf_s:.2f} us / {1e6 * sigma_point_s:.2f} us, {sigma_point_s / ekf_s:.1f} times as much")


if __name__ == "__main__":
    main()
