"""The ``gpujax-web`` command, for batch jobs."""

from __future__ import annotations

import argparse
import contextlib
import functools
import inspect
import io
import runpy
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import xarray as xr

import gpujax_web as gw
from gpujax_web.check import report
from gpujax_web.kernels import interrupts
from gpujax_web.model.checks import index_of
from gpujax_web.model.model import override
from gpujax_web.results import frame, saved
from gpujax_web.results.files import check_writable, deliver

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
_NUMBERS = ("transient", "window", "extinction_threshold", "rtol")
_FLAGS = {"columns=": "--column", "from_adjacency": "--consumers"}
_FLAGS |= {f"{name}=": f"--{name}" for name in ("ignore", "decimal", "encoding")}
_SETTINGS = (*_NUMBERS, "dtype", "store", "starts", "survivors")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpujax-web", description=gw.__doc__)
    parser.add_argument("--version", action="version", version=gw.__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    commands.add_parser("list", help="list the catalogue's models").set_defaults(run=_list)
    check = commands.add_parser(
        "check", help="run each kernel on a reference lattice, and print accuracy and times"
    )
    check.set_defaults(run=_check)
    check.add_argument(
        "--seconds",
        type=float,
        default=60,
        help="with a card: a timed sweep that would take longer is scaled from a coarser one",
    )

    sweep = commands.add_parser("sweep", help="sweep a model to netCDF and PNG")
    sweep.set_defaults(run=_sweep)
    sweep.add_argument(
        "model",
        help="NAME or NAME:FIGURE from the catalogue; FILE.py or FILE.py:VARIABLE; or a food web's file",
    )
    sweep.add_argument(
        "--axis", action="append", required=True, metavar="NAME=VALUES",
        help="LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or A,B,C; repeat for more axes",
    )  # fmt: skip
    sweep.add_argument(
        "--param", action="append", default=[], metavar="NAME=VALUE", help="a fixed parameter"
    )
    sweep.add_argument(
        "--x0", action="append", default=[], metavar="SPECIES=VALUE", help="an initial density"
    )
    sweep.add_argument(
        "-o", "--out", type=Path, required=True, metavar="FILE.nc", help="the netCDF file"
    )
    sweep.add_argument(
        "--png", type=Path, metavar="FILE.png", help="the map (default: beside the netCDF file)"
    )
    sweep.add_argument(
        "--csv", type=Path, metavar="FILE.csv", help="also a table with a row for each cell"
    )
    for name in _NUMBERS:
        sweep.add_argument(
            f"--{name.replace('_', '-')}", type=float, metavar="X", help="as in gw.sweep"
        )
    sweep.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    sweep.add_argument(
        "--store", metavar="DIR.zarr", help="keep finished blocks here, and resume from them"
    )
    sweep.add_argument(
        "--survivors", action="store_true", help="also follow what remains after a loss"
    )
    sweep.add_argument(
        "--remove-extinct",
        action="store_true",
        help="set a species below the threshold to 0 for good",
    )
    sweep.add_argument(
        "--consumers", choices=["rows", "columns"], help="the web's file is a matrix, and these eat"
    )
    sweep.add_argument(
        "--column", action="append", default=[], metavar="ROLE=TITLE",
        help="in a table of links: as consumer=to, or by position from 0, as consumer=1",
    )  # fmt: skip
    sweep.add_argument(
        "--ignore",
        action="append",
        default=[],
        metavar="NAME",
        help="a row or column of the web's file to leave out",
    )
    sweep.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="of the web's file: . or ,"
    )
    sweep.add_argument("--encoding", metavar="NAME", help="of the web's file, such as cp1252")
    sweep.add_argument(
        "--bioenergetic",
        action="store_true",
        help="rates from body size, even if the table has its own",
    )
    sweep.add_argument("--starts", type=int, metavar="N", help="initial states for each cell")
    sweep.add_argument(
        "--no-shortcuts", action="store_true", help="follow every cell for the whole time"
    )

    demo = commands.add_parser("demo", help="compute the two maps of Fussmann's Fig. 1.6")
    demo.set_defaults(run=_demo)
    demo.add_argument(
        "-o", "--out", type=Path, default=Path("out"), metavar="DIR", help="default: out"
    )
    demo.add_argument(
        "--size", type=int, default=200, metavar="N", help="cells along each axis (default: 200)"
    )
    for command in (sweep, demo):
        command.add_argument("--force", action="store_true", help="overwrite existing files")
        command.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser


def _list(_: argparse.Namespace) -> None:
    for name in gw.models.__all__:
        build = getattr(gw.models, name)
        model = build()
        print(name, inspect.cleandoc(build.__doc__).splitlines()[0], sep="\n  ")
        print("  species:", *model.species)
        print(
            "  parameters:",
            *(f"{key}={value:g}" for key, value in model.params.items()),
            end="\n\n",
        )


def _check(args: argparse.Namespace) -> None:
    if not report.check(args.seconds):
        raise RuntimeError("A kernel failed its check. Please report all that is printed above.")


def _web(args: argparse.Namespace) -> gw.Model:
    """A file with no rates of its own gets those of the bioenergetic model."""
    columns = _pairs("--column", args.column, lambda t: int(t) if t.isdigit() else t, "consumer=to")
    options = {"encoding": args.encoding, "ignore": args.ignore}
    try:
        if args.consumers:
            web = gw.FoodWeb.from_adjacency(args.model, consumers=args.consumers, **options)
        else:
            web = gw.FoodWeb.from_table(
                args.model, columns=columns, decimal=args.decimal, **options
            )
    except ValueError as error:
        flags = [f"{word} is {flag}" for word, flag in _FLAGS.items() if word in str(error)]
        raise ValueError(
            f"{error}" + f" On the command line, {', '.join(flags)}." * bool(flags)
        ) from None
    if not args.quiet:
        print(web)
    return web.bioenergetic() if args.bioenergetic or web._rates_assumed else web.model()


def _load(args: argparse.Namespace) -> list[gw.Model] | gw.Model:
    spec: str = args.model
    source, _, which = (
        spec.rpartition(":") if ":" in spec and not Path(spec).is_file() else (spec, "", "")
    )
    if (
        not source.endswith(".py")
        and source not in gw.models.__all__
        and (Path(spec).is_file() or Path(source).suffix)
    ):
        if not Path(spec).is_file():
            raise ValueError(f"There is no file {spec}.")
        return _web(args)
    if not source.endswith(".py"):
        index_of("model", source, gw.models.__all__)
        build = getattr(gw.models, source)
        if which and len(inspect.signature(build).parameters) < 2:
            raise ValueError(f"{source} has only one set of values. Drop ':{which}'.")
        return build(which) if which else build()
    if not Path(source).is_file():
        raise ValueError(f"There is no file {source}.")
    sys.path.insert(0, str(Path(source).resolve().parent))
    names = runpy.run_path(source)
    found = [name for name, value in names.items() if isinstance(value, gw.Model)]
    found = found or [name for name, value in names.items() if _is_a_list(value)]
    if not which and len(found) != 1:
        raise ValueError(
            f"{source} defines {len(found)} models {found}. Define one gw.Model, or pass {source}:NAME."
        )
    which = which or found[0]
    index_of("model", which, [name for name in names if name in found or name == which])
    model = names[which]() if callable(names[which]) else names[which]
    return [*map(_built, model)] if isinstance(model, list | tuple) else _built(model)


def _is_a_list(value: object) -> bool:
    return (
        isinstance(value, list | tuple)
        and bool(value)
        and all(isinstance(it, gw.Model) for it in value)
    )


def _built(model: gw.Model | gw.FoodWeb) -> gw.Model:
    return model.model() if isinstance(model, gw.FoodWeb) else override(model)


def _removing(model: gw.Model, threshold: float | None) -> gw.Model:
    if not (threshold := threshold or model.extinction_threshold):
        raise ValueError("--remove-extinct needs an --extinction-threshold above 0, such as 1e-6.")
    return model.replace(remove_extinct=True, extinction_threshold=threshold)


def _values(text: str) -> np.ndarray:
    if ":" not in text:
        return np.array([float(value) for value in text.split(",")])
    low, high, count = text.removesuffix(":log").split(":")
    spaced = np.geomspace if text.endswith(":log") else np.linspace
    return spaced(float(low), float(high), int(count))


def _pairs(flag: str, texts: Sequence[str], read: Callable[[str], T], example: str) -> dict[str, T]:
    pairs = {}
    for text in texts:
        name, _, value = text.rpartition("=")
        if name in pairs:
            raise ValueError(f"{flag} {name} is given twice. Keep one.")
        with contextlib.suppress(ValueError):
            pairs[name] = read(value)
        if not name or name not in pairs:
            raise ValueError(f"Cannot read {flag} {text}. Write it like {flag} {example}.")
    return pairs


def _check_figure(path: Path) -> None:
    from matplotlib.figure import Figure

    try:
        Figure((1, 1)).savefig(io.BytesIO(), format=path.suffix[1:] or "png")
    except (ValueError, RuntimeError, OSError) as error:
        raise ValueError(
            f"Cannot write to {path}: {error}. End its name in .png, .pdf or .svg."
        ) from None


def _save_figure(figure: Figure, path: Path, force: bool) -> None:
    deliver(path, lambda to: figure.savefig(to, dpi=150, format=path.suffix[1:] or "png"), force)


def _sweep(args: argparse.Namespace) -> None:
    axes = _pairs("--axis", args.axis, _values, "K=0.5:2:100, K=0.1:10:50:log or K=1,2,5")
    params = _pairs("--param", args.param, float, "K=1.5")
    x0 = _pairs("--x0", args.x0, float, "R=0.2")
    png = args.png or args.out.with_suffix(".png")
    files = [args.out, png, *filter(None, [args.csv])]
    paths = [*files, *([Path(args.store)] if args.store else [])]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(
            "--out, --png, --csv and --store must differ, as in --out map.nc --png map.png."
        )
    for path in files:
        if any(other.resolve() in path.resolve().parents for other in paths):
            raise ValueError(f"{path} lies inside another output. Choose another path.")
        check_writable(path, args.force)
    _check_figure(png)
    model = _load(args)
    if args.remove_extinct:
        removing = functools.partial(_removing, threshold=args.extinction_threshold)
        model = [*map(removing, model)] if isinstance(model, list) else removing(model)
    settings = {name: getattr(args, name) for name in _SETTINGS}
    ds = gw.sweep(
        model,
        axes,
        params=params,
        x0=x0,
        shortcuts=not args.no_shortcuts,
        progress=not args.quiet,
        **settings,
    )
    deliver(args.out, functools.partial(saved.to_netcdf, ds), args.force)
    if args.csv:
        deliver(args.csv, lambda to: frame.write_csv(ds.gw.to_frame(), to), args.force)
    print(ds.gw.summary().to_string(float_format="{:.1%}".format, na_rep=""))
    layer = "survivors_regime" if args.survivors else "regime"
    panels = _drawable(
        ds, [str(dim) for dim in ds["regime"].dims if dim != "model"], isinstance(model, list)
    ).gw.plot(layer=layer)
    _save_figure(np.ravel(panels)[0].figure, png, args.force)


def _drawable(ds: xr.Dataset, axes: list[str], ensemble: bool) -> xr.Dataset:
    """Up to nine facets of the third axis, or an ensemble's shares. Further axes are at their first value."""
    beyond = [name for name in axes if ds.sizes[name] > 1][2:]
    picks: dict[str, int | np.ndarray] = dict.fromkeys(beyond, 0)
    if beyond and not ensemble:
        picks[beyond[0]] = np.unique(np.linspace(0, ds.sizes[beyond[0]] - 1, 9).round().astype(int))
    part = ds.isel(picks)
    if part["regime"].size < ds["regime"].size:
        print(f"The figure shows only some values of {', '.join(beyond)}.")
    return part


def _demo(args: argparse.Namespace) -> None:
    import matplotlib.pyplot as plt

    published = {"tritrophic_chain": 0.163, "three_basal_web": 0.072}
    files, png = [args.out / f"{name}.nc" for name in published], args.out / "fussmann_1.6.png"
    for path in (*files, png):
        check_writable(path, args.force)
    centres = (np.arange(args.size) + 0.5) / args.size
    figure, panels = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
    for (name, share), path, ax in zip(published.items(), files, panels, strict=True):
        axes = {"m_C": 1.25 * centres, "m_P": 0.5 * centres}
        ds = gw.sweep(getattr(gw.models, name)(), axes, progress=not args.quiet)
        deliver(path, functools.partial(saved.to_netcdf, ds), args.force)
        table = ds.gw.summary()
        chaos = table.loc["chaos", "share_persisting"]
        persisting = table["cells"][table["share_persisting"].notna()]
        print(
            f"{name}: chaos in {chaos:.1%} of {persisting.sum():,} persisting cells "
            f"(the chapter: {share:.1%})"
        )
        ds.gw.plot(ax, legend="figure").set_title(f"{name}: {chaos:.1%} chaos")
    _save_figure(figure, png, args.force)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            with interrupts.heard():
                import matplotlib

                matplotlib.use("agg")
                args.run(args)
        except (ValueError, TypeError, OSError, MemoryError, RuntimeError, ImportError) as error:
            print(f"gpujax-web: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            resume = " The same command resumes from the store." * bool(
                getattr(args, "store", None)
            )
            print(f"Interrupted.{resume}", file=sys.stderr)
            return 130
    return 0
