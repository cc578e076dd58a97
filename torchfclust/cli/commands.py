"""The command line. Heavy imports wait until a command needs them, so --help is instant."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import torchfclust as tfc
from torchfclust.cli import file_flags
from torchfclust.errors import InputError, Notice


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 the run or the system failed, 2 bad input, 130 interrupted."""
    # pandas keeps text in Arrow, whose own allocator would reserve 1 GB of any memory cap.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    try:
        options = _parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("default", Notice)
            warnings.showwarning = _show_warning
            options.command(options)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError, FloatingPointError, MemoryError) as error:
        print(f"torchfclust: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("torchfclust: interrupted; `torchfclust resume` takes a run up", file=sys.stderr)
        return 130
    return 0


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of a fit: the config's, then the flags'."""
    import torchfclust.api  # noqa: F401  # it registers the built-in models
    from torchfclust.runner.checkpoint.config import model_from_dict, read_config
    from torchfclust.runner.settings import RunSettings

    settings = read_config(options.config) if options.config else {}
    settings.pop("format_version", None)
    described = settings.pop("model", None) or {}
    if options.model and described.setdefault("name", options.model) != options.model:
        raise InputError(f"--model is {options.model}, but the config's is {described['name']}")
    given = {each.name: getattr(options, each.name, None) for each in fields(RunSettings)}
    settings |= {name: value for name, value in given.items() if value is not None}
    model = model_from_dict(described) if described else None
    return settings | {
        "model": model,
        "overwrite": options.overwrite,
        "progress": not options.quiet,
    }


def _inspect(options: argparse.Namespace) -> None:
    with warnings.catch_warnings(record=True) as notes:
        curves = file_flags.read(options)
    print(curves.account, *(f"  note: {note.message}" for note in notes), sep="\n")


def _fit(options: argparse.Namespace) -> None:
    settings = _settings(options)
    curves = file_flags.read(options) if options.data else tfc.doppler_curves()[0]
    if options.data and (options.covariates or options.neighbors):
        settings["model"] = settings["model"] or tfc.SpatialPartition()
    name = options.data.stem if options.data else "demo"
    out = options.out or _unused_directory(Path("runs") / name)
    if ranks := _ranks_of_torchrun():
        settings["ranks"] = options.ranks or ranks
    _announce(tfc.fit(curves, **settings, run_dir=out), out)


def _fit_many(options: argparse.Namespace) -> None:
    settings = _settings(options)
    for name in ("checkpoint_every", "until_converged"):
        if settings.pop(name, None):
            raise InputError(f"{name} does not apply to fit-many")
    for name, plain in (("compile", False), ("ranks", 1), ("shard", None)):
        if settings.pop(name, plain) not in (plain, "auto"):
            raise InputError(f"{name} does not apply to fit-many")
    sets = file_flags.data_sets(options)
    out = options.out or _unused_directory(Path("runs") / options.folder.resolve().name)
    _announce(tfc.fit_many(sets, **settings, run_dir=out), out)


def _resume(options: argparse.Namespace) -> None:
    from torchfclust.runner.directory import RunDirectory

    if RunDirectory(options.run).is_of_many:
        if options.draws is not None:
            raise InputError("--draws cannot extend a run of many data sets, which keeps no chains")
        if options.ranks not in (None, 1):
            raise InputError("ranks does not apply to a run of many data sets")
        results = tfc.resume_many(options.run, device=options.device, progress=not options.quiet)
        _announce(results, options.run)
        return
    ranks = options.ranks if options.ranks is not None else _ranks_of_torchrun()
    posterior = tfc.resume(
        options.run,
        draws=options.draws,
        device=options.device,
        progress=not options.quiet,
        ranks=ranks,
    )
    _announce(posterior, options.run)


def _report(options: argparse.Namespace) -> None:
    from torchfclust.report.results import write_results
    from torchfclust.runner.directory import RunDirectory

    directory = RunDirectory(options.run)
    directory.require_run()
    with directory.locked():
        posterior = tfc.load(options.run)
        write_results(posterior, directory)
    _announce(posterior, options.run)


def _predict(options: argparse.Namespace) -> None:
    from torchfclust.report.tables import predictions_csv

    curves = file_flags.read(options)
    probabilities = tfc.load(options.run).predict_proba(curves)
    if not options.quiet:
        print(f"Data: {curves.account}", file=sys.stderr)
    sys.stdout.write(predictions_csv(curves.ids, probabilities))


def _ranks_of_torchrun() -> int | None:
    """If torchrun itself ran this command, and not a script that inherited its variables."""
    is_direct = sys.orig_argv[1:4] == ["-u", "-m", "torchfclust"]
    return (
        int(os.environ["WORLD_SIZE"]) if is_direct and "TORCHELASTIC_RUN_ID" in os.environ else None
    )


def _announce(result: object, directory: Path) -> None:
    from torchfclust.runner.distributed.placement import is_follower

    if is_follower():
        return
    print(result)
    print(f"Results: {directory / 'report.html'}, {directory / 'labels.csv'}")


def _unused_directory(wanted: Path) -> Path:
    path, attempt = wanted, 1
    while path.exists():
        attempt += 1
        path = wanted.with_name(f"{wanted.name}-{attempt}")
    return path


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"torchfclust: note: {message}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags would break as soon as a new flag made them ambiguous.
    parser = _Parser(prog="torchfclust", description=tfc.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=tfc.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, command: Any, text: str, **defaults: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(command=command, **defaults)
        return sub

    fit = add("fit", _fit, "cluster the curves in a file")
    inspect = add("inspect", _inspect, "say how a file of curves is read, and do no more")
    for sub in (fit, inspect):
        sub.add_argument(
            "data", type=Path, metavar="DATA", help="a table, an array, or a folder of curves"
        )
    many = add("fit-many", _fit_many, "cluster each of many small files on its own")
    many.add_argument("folder", type=Path, metavar="FOLDER", help="with a file for each data set")
    demo = add("demo", _fit, "cluster 200 built-in simulated curves", data=None)
    resume = add("resume", _resume, "go on from a run's last checkpoint")
    report = add("report", _report, "write a run's report and tables again")
    predict = add("predict", _predict, "print new curves' cluster probabilities as CSV")
    for sub in (resume, report, predict):
        sub.add_argument("run", type=Path, metavar="DIR", help="a run directory")
    predict.add_argument("data", type=Path, metavar="NEW_DATA", help="curves on the run's grid")
    resume.add_argument("--draws", type=int, metavar="N", help="a new total, to extend the run")
    predict.add_argument("--quiet", action="store_true", help="do not say how the file is read")
    for sub in (fit, inspect, predict):
        file_flags.add_side_files(sub)
    for sub in (fit, inspect, predict, many):
        file_flags.add_reading_flags(sub)
    for sub in (fit, demo):
        _add_fit_options(sub, "chosen from the data", 8, 300, 700)
        _add_stopping_options(sub)
        _add_speed_options(sub)
    resume.add_argument("--ranks", type=int, metavar="N", help="(default: as many as before)")
    _add_fit_options(many, "wavelet", 4, 100, 400)
    for sub in (fit, many, demo, resume):
        sub.add_argument("--device", metavar="D", help="auto, cpu, cuda or cuda:N")
        sub.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _add_fit_options(
    parser: argparse.ArgumentParser, model: str, chains: int, warmup: int, draws: int
) -> None:
    """The defaults are for the help alone."""
    add = parser.add_argument
    names = "wavelet, subspace, spline, local, nested, spatial or graph"
    add("--model", metavar="NAME", help=f"{names} (default: {model})")
    add("--config", type=Path, metavar="FILE.yaml", help="settings; flags take precedence")
    add("--out", type=Path, metavar="DIR", help="the run directory (default: a new one in runs/)")
    add("--overwrite", action="store_true", help="replace a run that is already in DIR")
    add("--chains", type=int, metavar="N", help=f"chains run at once (default: {chains})")
    add("--warmup", type=int, metavar="N", help=f"sweeps discarded (default: {warmup})")
    add("--draws", type=int, metavar="N", help=f"sweeps kept (default: {draws})")
    add("--seed", type=int, metavar="N", help="(default: 0)")
    add("--engine", metavar="NAME", help="fused or tensor (default: auto, by device and size)")


def _add_stopping_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--checkpoint-every", type=int, metavar="SWEEPS", help="(default: every 30 seconds)")
    add(
        "--until-converged",
        action="store_const",
        const=True,
        help="stop before --draws once the diagnostics pass",
    )


def _add_speed_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--compile",
        action=argparse.BooleanOptionalAction,
        help="torch.compile the tensor engine's kept sweeps (default: in a long run on a GPU)",
    )
    add("--ranks", type=int, metavar="N", help="processes that share the run (default: 1)")
    add("--shard", metavar="WHAT", help="what they share out: chains (default) or curves")
