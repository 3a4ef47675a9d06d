"""Dial's loading: a path's share of its pair is in proportion to exp(the sum of its links' weights).

An array of weights or loads has an entry for each link, and a last one for slack.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Floats, Ints, inline, kernel


class Web(NamedTuple):
    """The routes of several origins, each with its own copy of the nodes.

    The edges into node `v` are those from `first[v]`, and their tails have lower numbers. An origin has none.
    """

    first: Ints
    tail: Ints
    link: Ints
    slack: Floats  # what an edge costs above the best way to its head, in ties


@inline
def edges_into(web: Web, node: int) -> range:
    return range(np.uint64(web.first[node]), np.uint64(web.first[node + 1]))


@inline
def _weight(web: Web, weight: Floats, edge: int) -> float:
    return weight[web.link[edge]] + weight[-1] * web.slack[edge]


@kernel
def approach_shares(web: Web, weight: Floats) -> Floats:
    """By edge: its share of the flow into its head. Sums are kept as logarithms, since weights can be huge."""
    level, share = np.zeros(len(web.first) - 1), np.ones(len(web.link))
    for node in range(len(level)):
        ways = web.first[node + 1] - web.first[node]
        if ways == 1:
            level[node] = level[web.tail[web.first[node]]] + _weight(web, weight, web.first[node])
        elif ways:
            top, total = -np.inf, 0.0
            for edge in edges_into(web, node):
                share[edge] = level[web.tail[edge]] + _weight(web, weight, edge)
                top = max(top, share[edge])
            for edge in edges_into(web, node):
                share[edge] = np.exp(share[edge] - top) if share[edge] < top else 1.0
                total += share[edge]
            for edge in edges_into(web, node):
                share[edge] /= total
            level[node] = top + np.log(total)
    return share


@kernel
def carry(web: Web, share: Floats, ending: Floats, size: int) -> tuple[Floats, Floats]:
    """From the trips that end at each node: the flow into each node, and the load."""
    through, load, slack = ending.copy(), np.zeros(size), 0.0
    for node in range(len(through) - 1, -1, -1):
        for edge in edges_into(web, node):
            flow = share[edge] * through[node]
            through[web.tail[edge]] += flow
            load[web.link[edge]] += flow
            slack += flow * web.slack[edge]
    load[-1] = slack
    return through, load


@kernel
def response(web: Web, share: Floats, through: Floats, change: Floats) -> Floats:
    """The derivative of the load, along this change in the weights."""
    mean, more, load, slack = np.zeros(len(through)), np.zeros(len(through)), np.zeros(len(change)), 0.0
    for node in range(len(through)):
        total = 0.0
        for edge in edges_into(web, node):
            total += share[edge] * (mean[web.tail[edge]] + _weight(web, change, edge))
        mean[node] = total
    for node in range(len(through) - 1, -1, -1):
        for edge in edges_into(web, node):
            gain = mean[web.tail[edge]] + _weight(web, change, edge) - mean[node]
            flow = share[edge] * (more[node] + gain * through[node])
            more[web.tail[edge]] += flow
            load[web.link[edge]] += flow
            slack += flow * web.slack[edge]
    load[-1] = slack
    return load
