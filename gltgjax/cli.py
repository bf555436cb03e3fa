"""The command line. Each command imports its work when it runs, so that `--help` is quick."""

import atexit
import enum
import gc
import math
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from gltgjax.commands.interrupts import end_on_ctrl_c, winding_up
from gltgjax.commands.shell import checked_output, explained, new_file, plain_warnings, progress_bar, show
from gltgjax.core.files import write_whole
from gltgjax.core.text import printable
from gltgjax.formats.text import read_toml
from gltgjax.scenario import shipped


class _Commands(TyperGroup):
    """Keeps Typer from showing `<bool>` after each flag, even its own `--help`, as if it took a value."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for command in (self, *self.commands.values()):
            for parameter in command.get_params(ctx):
                if getattr(parameter, "is_flag", False):
                    parameter.metavar = ""
        return super().parse_args(ctx, args)


class _Program(typer.Typer):
    """The commands as a process of their own, whose signals and standard output are theirs."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # JAX makes very many lasting objects. Searching them for garbage, as they are made and again on the
        # way out, is a fifth of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        end_on_ctrl_c()
        with checked_output():
            return super().__call__(*args, **kwargs)


app = _Program(
    cls=_Commands,
    help="Target a trajectory and size its delta-v budget. Exit status: 0 done, 2 bad input, 3 no solution.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Scenario = Annotated[str, typer.Argument(metavar="NAME|FILE", help="An example's name or a scenario file.")]
Samples = Annotated[
    int | None, typer.Option(metavar="N", help="Monte Carlo samples, in place of the file's.")
]
Seed = Annotated[int, typer.Option(metavar="S", help="Sample k depends only on this and k.")]
Json = Annotated[bool, typer.Option("--json", help="Print only the summary, as JSON.")]
_CLUSTER = "Several processes, without Slurm or MPI"


class Choice(enum.StrEnum):
    C3 = "c3"
    TOTAL = "total"


class Device(enum.StrEnum):
    AUTO = "auto"
    CPU = "cpu"
    GPU = "gpu"


OnDevice = Annotated[
    Device, typer.Option(help="Where the samples fly; auto takes the GPUs if there are any.")
]


@app.command()
def run(
    scenario: Scenario,
    samples: Samples = None,
    seed: Seed = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Store results and a report here, or resume.")
    ] = None,
    gmat: Annotated[
        bool, typer.Option("--gmat", help="With --out, also write an OEM that GMAT loads.")
    ] = False,
    as_json: Json = False,
    replay: Annotated[
        int | None, typer.Option(metavar="K", help="Fly sample K alone, in full detail.")
    ] = None,
    device: OnDevice = Device.AUTO,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop the search then, and give its best plan.")
    ] = None,
    coordinator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where process 0 listens.", rich_help_panel=_CLUSTER),
    ] = None,
    processes: Annotated[
        int | None, typer.Option(help="How many there are.", rich_help_panel=_CLUSTER)
    ] = None,
    process_id: Annotated[
        int | None, typer.Option(help="Which this is, from 0.", rich_help_panel=_CLUSTER)
    ] = None,
) -> None:
    """Solve a scenario, and fly its Monte Carlo."""
    from gltgjax.commands import run as runs
    from gltgjax.commands.cluster import joined
    from gltgjax.commands.machine import started
    from gltgjax.runtime.cache import use_cache

    use_cache()
    with (
        explained(),
        joined(coordinator, processes, process_id, out) as group,
        started(device),
        progress_bar() as progress,
        plain_warnings(),
    ):
        if replay is None:
            result = runs.run_in_group(scenario, samples, seed, out, group, progress, gmat, time_limit)
            summary = result.summary if result else None
        elif group.size > 1:
            raise ValueError("--replay flies one sample, so it needs a single process")
        elif out or samples or gmat or time_limit is not None:
            raise ValueError(
                "--replay flies one sample and stores nothing; "
                "leave out --out, --gmat, --samples and --time-limit"
            )
        else:
            summary = runs.replay(scenario, replay, seed, progress)
    if summary:
        show(summary, as_json)
        if out:
            typer.echo(f"Report: {printable(out / 'report.html')}", err=as_json)


@app.command()
def optimize(
    scenario: Scenario,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="NAME-optimized.toml unless given.")
    ] = None,
    samples: Samples = None,
    seed: Seed = 0,
    device: OnDevice = Device.AUTO,
    as_json: Json = False,
) -> None:
    """Lower delta-v 99 by moving what a scenario marks as free, and write the improved scenario."""
    from gltgjax.commands.machine import started
    from gltgjax.commands.optimize import improve
    from gltgjax.runtime.cache import use_cache

    use_cache()
    # Once the search has made a step, it has something to keep.
    with explained(), started(device), progress_bar() as progress, winding_up(lambda: progress.advanced):
        summary = improve(scenario, out, samples, seed, progress)
    show(summary, as_json)


@app.command()
def check(
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="How many to time; by default, enough for every device.")
    ] = None,
    device: OnDevice = Device.AUTO,
    as_json: Json = False,
) -> None:
    """Name the devices, compare a small Monte Carlo on them with the CPU's, and give its rate."""
    from gltgjax.commands import check as checks
    from gltgjax.commands.machine import started
    from gltgjax.report import command_summaries
    from gltgjax.runtime.cache import use_cache

    use_cache()
    with explained(), started(device), progress_bar() as progress:
        summary = checks.check(samples, device, progress)
    show(summary, as_json, command_summaries.check)


@app.command()
def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A finished run's --out.")]) -> None:
    """Rebuild report.html from stored results."""
    from gltgjax.commands.result import rebuild_report

    with explained():
        path = rebuild_report(folder)
    typer.echo(f"Report: {printable(path)}")


@app.command()
def bplane(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CCSDS OEM or OPM.")],
    body: Annotated[str, typer.Option(metavar="NAME", help="The body that is passed, such as Moon.")],
    pole: Annotated[
        tuple[float, float, float], typer.Option(metavar="X Y Z", help="T is along S x pole.")
    ] = (0.0, 0.0, 1.0),
    object_name: Annotated[
        str | None, typer.Option("--object", metavar="NAME|ID", help="Which of a file's several objects.")
    ] = None,
    outgoing: Annotated[bool, typer.Option("--outgoing", help="Use the outgoing asymptote.")] = False,
    as_json: Json = False,
) -> None:
    """Give the closest approach and the B-plane of the flyby in an ephemeris."""
    from gltgjax.commands.bplane import flyby
    from gltgjax.report import command_summaries
    from gltgjax.runtime.cache import use_cache

    use_cache()
    with explained():
        summary = flyby(file, body, pole, outgoing, object_name)
    show(summary, as_json, command_summaries.flyby)


@app.command()
def porkchop(
    origin: Annotated[str, typer.Argument(help="A planet, such as Earth.")],
    destination: Annotated[str, typer.Argument(help="Another, such as Mars.")],
    depart: Annotated[tuple[str, str], typer.Option(metavar="FIRST LAST", help="Dates, such as 2026-09-01.")],
    arrive: Annotated[tuple[str, str], typer.Option(metavar="FIRST LAST", help="Dates.")],
    step: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Between dates; 1 unless a range is long.")
    ] = None,
    choose: Annotated[
        Choice | None,
        typer.Option(help="The least C3 (the default), or the least sum of both speeds at infinity."),
    ] = None,
    at: Annotated[
        tuple[str, str] | None, typer.Option(metavar="DEPART ARRIVE", help="Choose these dates instead.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The plot; ORIGIN-DESTINATION.png unless given.")
    ] = None,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the chosen transfer as a scenario.")
    ] = None,
    capture: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="LOW HIGH", help="End the scenario in an orbit with these apsis heights, in km."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Plot C3 and arrival speed between two planets, and choose a transfer."""
    from gltgjax.commands.porkchop import survey
    from gltgjax.report import command_summaries
    from gltgjax.runtime.cache import use_cache

    use_cache()
    with explained(), progress_bar() as progress:
        if at and choose:
            raise ValueError("give --choose or --at, not both")
        if scenario and new_file(scenario, "--scenario").resolve() == (out and out.resolve()):
            raise ValueError("--out and --scenario must be two files")
        if capture and not scenario:
            raise ValueError("--capture needs --scenario, the file to write it in")
        if capture and not 0 < capture[0] <= capture[1] < math.inf:
            raise ValueError(f"--capture takes two heights above 0 km, the lower first, not {list(capture)}")
        progress.stage("Solving the grid")
        summary = survey((origin, destination), (depart, arrive), step, at or str(choose or Choice.C3), out)
        if scenario:
            from gltgjax.commands.transfer import write_scenario

            progress.stage("Aiming the injection")
            summary |= write_scenario(summary, new_file(scenario, "--scenario"), capture)
    show(summary, as_json, command_summaries.porkchop)


@app.command()
def launch_period(
    scenario: Scenario,
    days: Annotated[int, typer.Option(metavar="N", help="Launch days, from the scenario's own.")] = 21,
    step: Annotated[float, typer.Option(metavar="DAYS", help="Between them.")] = 1.0,
    samples: Samples = None,
    seed: Seed = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The plot; launch-period.png unless given.")
    ] = None,
    device: OnDevice = Device.AUTO,
    as_json: Json = False,
) -> None:
    """Give C3, the declination, the plan and delta-v 99 for each day of a launch period."""
    from gltgjax.commands.launch_period import survey
    from gltgjax.commands.machine import started
    from gltgjax.report import command_summaries
    from gltgjax.runtime.cache import use_cache

    use_cache()
    with explained(), started(device), progress_bar() as progress:
        summary = survey(scenario, days, step, samples, seed, out, progress)
    show(summary, as_json, command_summaries.launch_period)


@app.command()
def examples() -> None:
    """List the shipped scenarios."""
    for name, path in shipped.examples().items():
        typer.echo(f"{name:<18}{read_toml(path)['name']}")


@app.command()
def new(
    name: Annotated[str, typer.Argument(help="An example's name.")],
    file: Annotated[Path | None, typer.Argument(help="Where to write it; NAME.toml unless given.")] = None,
) -> None:
    """Copy an example, to edit."""
    with explained():
        copies = shipped.copies(name, file)
        for path in [new_file(path, "name or folder") for path in copies]:
            write_whole(path, copies[path])
    for path in copies:
        typer.echo(f"Wrote {printable(path)}")
