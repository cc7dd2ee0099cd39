"""Instruction scheduling: the order in which to compute a graph's values, and which can be skipped."""

from __future__ import annotations

import collections
from typing import NamedTuple

from gpujax_web.compiler.graph import Graph

IN_MEMORY = ("load", "constant", "result")  # read when they are used, so they hold no register


def depth_first(graph: Graph) -> list[int]:
    """Return an order of the live values that keeps few of them in registers at once.

    Each value comes when it is first needed, or as soon as computing it would free a register.
    JAX's own order does one operation for every species, and then the next. This one finishes a
    species.
    """
    nodes, live = graph.nodes, graph.live()
    users = collections.defaultdict[int, list[int]](list)
    for index in live:
        for arg in set(nodes[index].args):
            users[arg].append(index)
    users_left = {index: len(users[index]) for index in live}
    done = {index: None for index in live if not nodes[index].args}  # an ordered set

    def compute(index: int) -> None:
        """Schedule a value, and then any ready value that is the last user of another."""
        due = [index]
        while due:
            index = due.pop()
            if index in done:
                continue
            done[index] = None
            args = set(nodes[index].args)
            for arg in args:
                users_left[arg] -= 1
            if nodes[index].op == "call":
                done.update(dict.fromkeys(users[index]))
                continue
            for value in (*args, index):
                if users_left[value] == 1 and nodes[value].op not in IN_MEMORY:
                    last = next(user for user in reversed(users[value]) if user not in done)
                    if nodes[last].op != "call" and all(a in done for a in nodes[last].args):
                        due.append(last)

    calls = [index for index in live if nodes[index].op == "call"]
    for root in (*calls, *sorted(graph.stores.values())):
        path = [root]
        while path:
            missing = [arg for arg in nodes[path[-1]].args if arg not in done]
            if missing:
                path += sorted(missing, reverse=True)
            else:
                compute(path.pop())
    return list(done)


class Run(NamedTuple):
    """Values to compute in a row. If there is a ``flag``, only lanes in which it is set use them."""

    values: list[int]
    flag: int | None = None


def in_runs(graph: Graph, order: list[int], kept: set[int]) -> list[Run]:
    """Split the order into runs, so that a branch can skip what is needed only under a ``seldom`` flag.

    All such values of one flag become one run, except those in ``kept``. Any other is a run by itself.
    """
    runs = [Run([index]) for index in order]
    for flag in (index for index in order if graph.nodes[index].op == "seldom"):
        skippable = _needed_only_if(graph, runs, flag, kept)
        if skippable:
            moved = _dependents(graph, runs, set(skippable))
            delayed = moved.difference(skippable)
            end = 1 + max(k for k, run in enumerate(runs) if run.values[0] in (flag, skippable[-1]))
            before = [run for run in runs[:end] if run.values[0] not in moved]
            after = [run for run in runs[:end] if run.values[0] in delayed]
            runs = [*before, Run(skippable, flag), *after, *runs[end:]]
    return runs


def _needed_only_if(graph: Graph, runs: list[Run], flag: int, kept: set[int]) -> list[int]:
    """Return, in order, the values that only lead to what selections choose where ``flag`` is set."""
    nodes = graph.nodes
    values = (index for run in runs for index in run.values)
    selections = {i for i in values if nodes[i].op == "select" and nodes[i].args[0] == flag}
    later = _dependents(graph, runs, selections)
    needed = set(graph.stores.values())
    skippable = []
    for run in reversed(runs):
        index = run.values[0]
        movable = run.flag is None and nodes[index].op not in (*IN_MEMORY, "call", "seldom")
        if index in selections:
            _, _, otherwise = nodes[index].args
            needed.update((flag, otherwise))
        elif movable and not (index in needed or index in later or index in kept):
            skippable.append(index)
        else:
            needed.update(arg for value in run.values for arg in nodes[value].args)
    return skippable[::-1]


def _dependents(graph: Graph, runs: list[Run], values: set[int]) -> set[int]:
    """Return these values, and the whole of every run that depends on them."""
    found = set(values)
    for run in runs:
        if any(arg in found for index in run.values for arg in graph.nodes[index].args):
            found.update(run.values)
    return found
