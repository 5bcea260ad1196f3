"""Run a batch of currents and voltages through the filters, in the order of time."""

import math

from bmsd.base.arrays import Floats, Ints
from bmsd.base.jit import leaf
from bmsd.cell.layout import Tables
from bmsd.estimate.layout import COLD, OUT_PEAK, PHASE, TEMPERATURE, Bank, Factors
from bmsd.estimate.measure import measure
from bmsd.estimate.outlook import peak_current
from bmsd.estimate.predict import predict
from bmsd.estimate.summary import summarise
from bmsd.estimate.tuning import Tuning

PEAK_HORIZON_S = 10.0
# A voltage from this long before the first known current is still paired with it.
_EARLY_S = 1.0


@leaf
def run_batch(
    tables: Tables,
    tuning: Tuning,
    factors: Factors,
    bank: Bank,
    scratch: Floats,
    points: Floats | None,
    clock_s: Floats,
    current_time_s: Floats,
    current_a: Floats,
    bleed_a: Floats,
    time_s: Floats,
    row: Ints,
    voltage_v: Floats,
    temperature_c: Floats,
    trace: Floats | None,
    limit_v: float,
) -> None:
    """Bring each cell from its `clock_s` to each of its readings, and at last to the newest current.

    A current sample stands for the time since the one before, as cyclers and current sensors report it.
    """
    cells, last, sample = len(bank.state), len(current_a) - 1, 0
    for j in range(len(time_s) + cells):
        reading = j < len(time_s)
        c, until_s = (row[j], time_s[j]) if reading else (j - len(time_s), current_time_s[last])
        while sample > 0 and current_time_s[sample - 1] >= until_s:
            sample -= 1
        while sample < last and current_time_s[sample] < until_s:
            sample += 1
        if bank.notes[c, PHASE] != COLD:
            k = sample
            while k > 0 and current_time_s[k - 1] > clock_s[c]:
                k -= 1
            while k <= sample:
                dt_s = min(current_time_s[k], until_s) - clock_s[c]
                if dt_s > 0:
                    # The current changed at some time between its samples. At a quarter of the step, this
                    # standard deviation is that of an even chance, less the share that cyclers log exactly.
                    doubt_a = 0.25 * abs(current_a[k] - current_a[max(k - 1, 0)])
                    predict(tables, tuning, factors, bank, c, scratch, points, current_a[k] + bleed_a[c], doubt_a, dt_s)
                    clock_s[c] += dt_s
                k += 1
        clock_s[c] = max(clock_s[c], until_s)
        if not reading or until_s < current_time_s[0] - _EARLY_S:
            continue

        amps, doubt_a = current_a[sample], 0.0
        if sample > 0 and until_s < current_time_s[sample]:
            early = (current_time_s[sample] - until_s) / (current_time_s[sample] - current_time_s[sample - 1])
            step_a = current_a[sample - 1] - current_a[sample]
            amps, doubt_a = amps + early * step_a, abs(step_a) * math.sqrt(early * (1.0 - early))
        if math.isfinite(temperature_c[j]):
            bank.notes[c, TEMPERATURE] = temperature_c[j]
        if math.isfinite(voltage_v[j]):
            measure(tables, tuning, factors, bank, c, scratch, points, voltage_v[j], amps + bleed_a[c], doubt_a)
        if trace is not None:  # noqa: SIM102 (numba leaves this out of the daemon only if the test stands alone)
            if bank.notes[c, PHASE] != COLD:
                summarise(tables, tuning, factors, bank, c, scratch, trace[j])
                if math.isfinite(limit_v):
                    trace[j, OUT_PEAK] = peak_current(
                        tables, tuning, factors, bank, c, scratch, amps, PEAK_HORIZON_S, limit_v, 1.0, math.inf
                    )
