"""The model that a command names: from the catalogue, a Python file or a food web's file."""

from __future__ import annotations

import argparse
import inspect
import runpy
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import gpujax_web as gw
from gpujax_web.model.checks import index_of
from gpujax_web.model.model import override

if TYPE_CHECKING:
    pass

from gpujax_web.cli.values import pairs_of

_FLAGS = {"columns=": "--column", "from_adjacency": "--consumers"}
_FLAGS |= {f"{name}=": f"--{name}" for name in ("ignore", "decimal", "encoding")}


def _web(args: argparse.Namespace) -> gw.Model:
    """A file with no rates of its own gets those of the bioenergetic model."""
    columns = pairs_of(
        "--column", args.column, lambda t: int(t) if t.isdigit() else t, "consumer=to"
    )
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


def load(args: argparse.Namespace) -> list[gw.Model] | gw.Model:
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


def removing(model: gw.Model, threshold: float | None) -> gw.Model:
    if not (threshold := threshold or model.extinction_threshold):
        raise ValueError("--remove-extinct needs an --extinction-threshold above 0, such as 1e-6.")
    return model.replace(remove_extinct=True, extinction_threshold=threshold)
