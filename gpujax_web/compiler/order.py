"""The order in which to compute a large graph, so that few values wait outside the registers.

JAX's own order does one operation for every species, and then the next. This one finishes a species.
"""

from __future__ import annotations

import collections

from gpujax_web.compiler.graph import Graph

IN_MEMORY = ("load", "constant", "result")  # read when they are used, so they hold no register


def depth_first(graph: Graph) -> list[int]:
    """Each value when it is first needed, or as soon as computing it would free a register."""
    nodes, live = graph.nodes, graph.live()
    users = collections.defaultdict[int, list[int]](list)
    for index in live:
        for arg in set(nodes[index].args):
            users[arg].append(index)
    waiting = {index: len(users[index]) for index in live}
    done = {index: None for index in live if not nodes[index].args}

    def compute(index: int) -> None:
        due = [index]
        while due:
            index = due.pop()
            if index in done:
                continue
            done[index], args = None, set(nodes[index].args)
            for arg in args:
                waiting[arg] -= 1
            if nodes[index].op == "call":
                done.update(dict.fromkeys(users[index]))
                continue
            for value in (*args, index):
                if waiting[value] == 1 and nodes[value].op not in IN_MEMORY:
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
