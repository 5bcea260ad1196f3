"""`bmsd replay`: run the daemon's engine over a capture."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from bmsd.bus.captures import Capture
    from bmsd.pack import Snapshot

CAPTURE_HELP = "candump, ASC, BLF, TRC, or CSV of python-can or SavvyCAN; may be gzipped."


@contextmanager
def telling_of_compilation() -> Iterator[None]:
    """Says once on stderr that kernels are missing from the cache, as the wait would look like a hang."""
    from numba.core import event

    class Notice(event.Listener):
        told = False

        def on_start(self, compilation: object) -> None:
            if not self.told:
                self.told = True
                print(
                    "note: compiling the filters, for a minute or so; later runs take them from the cache",
                    file=sys.stderr,
                )

        def on_end(self, compilation: object) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield


@telling_of_compilation()
def command(
    capture: Annotated[Path, typer.Argument(help=CAPTURE_HELP, metavar="CAPTURE")],
    config: Annotated[Path, typer.Option(help="The pack's config.", metavar="FILE")],
    out: Annotated[Path | None, typer.Option(help="Write a line for each second and cell.", metavar="CSV")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the last snapshot as JSON.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the run.", metavar="PNG")] = None,
) -> None:
    """Estimate from a CAN capture, as the daemon would have. The store is not touched."""
    from bmsd.base.files import check_output
    from bmsd.bus import Decoder, read_capture
    from bmsd.bus.replay import replay
    from bmsd.config import load_config
    from bmsd.lab.report import Plot, ReportWriter
    from bmsd.serve.render import documents, encode

    check_output(out, capture, config)
    Plot.check(plot, capture, config, out)
    settings = load_config(config)
    decoder = Decoder(settings.can, settings.pack.series)
    engine = settings.engine(decoder.layout)
    frames = read_capture(capture, settings.can, decoder.ids)
    drawing = Plot(f"{capture.name}, replayed as {settings.pack.name}")
    try:
        with ExitStack() as stack:
            writer = stack.enter_context(ReportWriter(out)) if out else None
            show_progress = stack.enter_context(progress_bar(frames))
            for time_s, snapshot in replay(frames, decoder, engine):
                show_progress()
                if time_s % 1 == 0 or time_s < 1:
                    if writer:
                        writer.write_snapshot(time_s, snapshot)
                    if plot:
                        drawing.add_snapshot(time_s, snapshot)
    finally:
        short = [f"{decoder.errors:,} frames were too short for a mapped signal."] if decoder.errors else []
        for warning in (*frames.warnings, *decoder.warnings, *short):
            print(f"warning: {warning}", file=sys.stderr)
    if plot:
        drawing.save(plot)
    if as_json:
        print(encode(documents(snapshot)).decode())
    heading = f"At the end of {capture.name} ({frames.frames:,} frames, {time_s:,.1f} s), with 3-sigma bounds:"
    print(heading, *_summary(snapshot), sep="\n", file=sys.stderr if as_json or out else sys.stdout)


@contextmanager
def progress_bar(capture: "Capture") -> Iterator[Callable[[], None]]:
    """A function that updates a bar on stderr, where that is a terminal."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda: None
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(capture.path.name), total=1)
        yield lambda: bar.update(task, completed=capture.progress)


def _summary(snapshot: "Snapshot") -> Iterator[str]:
    import numpy as np

    pack, voltage_v = snapshot.pack, snapshot.cells.voltage_v
    yield f"  status   {pack.status}" + (f": {pack.reason}" if pack.reason else "")
    if (known := voltage_v[np.isfinite(voltage_v)]).size:
        yield (
            f"  cells    {known.size} of {voltage_v.size} live, {known.min():.3f} to {known.max():.3f} V,"
            f" {known.sum():.1f} V in sum"
        )
    if pack.current_a is not None:
        yield f"  current  {pack.current_a:.1f} A"
    if pack.soc is not None and pack.soc_min is not None and pack.soc_max is not None:
        bound = "" if pack.soc_bound is None else f" +- {100 * pack.soc_bound:.1f}"
        yield f"  SOC      {100 * pack.soc:.1f}{bound} %, cells {100 * pack.soc_min:.1f} to {100 * pack.soc_max:.1f} %"
    for limit in snapshot.limits:
        yield (
            f"  {f'{limit.horizon_s:g} s':8}"
            f" discharge {limit.discharge_current_a:.1f} A ({limit.discharge_limited_by}),"
            f" charge {limit.charge_current_a:.1f} A ({limit.charge_limited_by})"
        )
    for fault in snapshot.faults[:10]:
        yield f"  {fault.severity:8} {fault.code}: {fault.message}"
    if len(snapshot.faults) > 10:
        yield f"           and {len(snapshot.faults) - 10} more faults; --json lists them"
