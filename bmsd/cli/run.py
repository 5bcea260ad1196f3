"""`bmsd run`: the daemon."""

import gc
import importlib
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer


def _keep_numba_from_importing_scipy() -> None:
    """numba imports scipy.linalg only to see whether `np.correlate` can use BLAS. No kernel calls that.

    It would add a tenth to the start, and as much to the memory.
    """
    if "scipy.linalg" not in sys.modules:
        sys.modules["scipy.linalg"] = None  # type: ignore[assignment]  # which makes its import fail
        try:
            with suppress(ImportError):
                importlib.import_module("numba.np.arraymath")
        finally:
            del sys.modules["scipy.linalg"]


def command(config: Annotated[Path, typer.Option(help="The pack's config.", metavar="FILE")]) -> None:
    """Watch a pack on its CAN bus, and serve its estimates and limits until stopped."""
    # Imports make much that lives for ever and little garbage. The daemon collects again once it is ready.
    gc.disable()

    from bmsd.config import load_config
    from bmsd.daemon import run

    settings = load_config(config)
    _keep_numba_from_importing_scipy()
    run(settings)
