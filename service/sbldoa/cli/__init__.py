"""The `sbldoa` command. Commands import what they need when they run, so --help is instant."""

import gc
import os
import sys

import typer

import sbldoa
from sbldoa.cli import (
    arrays,
    calibrate,
    check,
    devices,
    estimate,
    events,
    figures,
    listen,
    locate,
    remote,
    separate,
    serve,
    simulate,
    source_map,
    triangulate,
)
from sbldoa.cli.options import with_groups
from sbldoa.cli.options.subjects import GroupedCommand
from sbldoa.cli.output import note, printable
from sbldoa.cli.signals import interrupt_on_stop_signals
from sbldoa.errors import InputError
from sbldoa.jit import hooks
from sbldoa.offline.compile_progress import CompileMonitor

app = typer.Typer(
    help="Directions of arrival from a microphone array, by sparse Bayesian learning.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command(cls=GroupedCommand, context_settings={"auto_envvar_prefix": "SBLDOA"})(
    with_groups(serve.serve)
)
for command in (
    locate.locate,
    separate.separate,
    triangulate.triangulate,
    source_map.source_map,
    estimate.estimate,
    check.check,
    calibrate.calibrate,
    devices.devices,
    arrays.arrays,
    simulate.simulate,
    remote.push,
    remote.watch,
    events.events,
    listen.listen,
    figures.figures,
):
    app.command()(with_groups(command))


@app.callback(invoke_without_command=True)
def _version(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    if version:
        print(sbldoa.__version__)
        raise typer.Exit


def main() -> None:
    for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS":  # Threads slow small matrices down.
        os.environ.setdefault(variable, "1")
    gc.set_threshold(100_000)  # Starting makes many lasting objects, and hardly any garbage.
    hooks.observers.append(CompileMonitor(note).observe)
    try:
        with interrupt_on_stop_signals():
            app(prog_name="sbldoa")
    except InputError as error:
        sys.exit(f"Error: {printable(str(error))}")
    finally:
        gc.freeze()  # Skips the collection of those objects at exit.
