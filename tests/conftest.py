"""Settings that hold for every test."""

import os

from hypothesis import settings

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")
