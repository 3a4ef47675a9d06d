"""What can be read off a web and its shares, without listing every path."""

from typing import NamedTuple

import numpy as np

from ..jit import Floats, Ints, kernel
from ..problem import Network
from .dial import Web, edges_into

# No path is listed for less than this share of a pair's trips. They go with its other paths.
DUST = 1e-10


@kernel
def mean_sums(web: Web, share: Floats, link_value: Floats) -> Floats:
    """By node: the mean of the sums along the paths to it."""
    mean = np.zeros(len(web.first) - 1)
    for node in range(len(mean)):
        for edge in edges_into(web, node):
            if share[edge] > 0:
                mean[node] += share[edge] * (mean[web.tail[edge]] + link_value[web.link[edge]])
    return mean


@kernel
def crossed(web: Web, share: Floats, selected: Floats) -> Floats:
    """By node: the share of the flow into it that has used a selected link."""
    part = np.zeros(len(web.first) - 1)
    for node in range(len(part)):
        for edge in edges_into(web, node):
            part[node] += share[edge] * (1.0 if selected[web.link[edge]] else part[web.tail[edge]])
    return part


@kernel
def crossing_load(web: Web, share: Floats, ending: Floats, selected: Floats, before: Floats) -> Floats:
    """By link: the flow of the trips that use a selected link anywhere. `before` is from `crossed`."""
    will, will_not, load = np.zeros(len(ending)), ending.copy(), np.zeros(len(selected))
    for node in range(len(ending) - 1, -1, -1):
        for edge in edges_into(web, node):
            tail, later, never = web.tail[edge], share[edge] * will[node], share[edge] * will_not[node]
            if selected[web.link[edge]]:
                later, never = later + never, 0.0
            will[tail] += later
            will_not[tail] += never
            load[web.link[edge]] += later + never * before[tail]
    return load


class Turns(NamedTuple):
    """Turn `start[a] + slot[b]` is from link `a` onto link `b`."""

    start: Ints
    slot: Ints
    link: Ints  # by turn
    onto: Ints


def turns_in(network: Network) -> Turns:
    links = np.flatnonzero(network.tail != network.head)
    leaving = links[np.argsort(network.tail[links], kind="stable")]
    first = np.searchsorted(network.tail[leaving], np.arange(network.nodes + 1))
    exits, slot = np.zeros((2, len(network.tail)), np.int64)
    exits[links], slot[leaving] = (
        np.diff(first)[network.head[links]],
        np.arange(len(links)) - first[network.tail[leaving]],
    )
    start, link = np.append(0, np.cumsum(exits)), np.repeat(np.arange(len(exits)), exits)
    return Turns(start, slot, link, leaving[first[network.head[link]] + np.arange(len(link)) - start[link]])


@kernel
def turning(web: Web, share: Floats, through: Floats, passing: Floats, turns: Turns) -> Floats:
    """By turn: the flow that makes it, when each link lets out the share `passing`."""
    reach, flow = np.ones(len(through)), np.zeros(len(turns.onto))
    for node in range(len(through)):
        arriving = 0.0
        for edge in edges_into(web, node):
            link, tail = web.link[edge], web.tail[edge]
            arriving += share[edge] * reach[tail] * passing[link]
            reach[node], onward = arriving, share[edge] * through[node]
            if onward > 0:
                for before in edges_into(web, tail):
                    came = share[before] * reach[web.tail[before]] * passing[web.link[before]]
                    flow[turns.start[web.link[before]] + turns.slot[link]] += came * onward
    return flow


@kernel
def peel(web: Web, left: Floats, end: Ints, trips: Floats) -> tuple[Ints, Floats, Ints, Ints]:
    """A short list of paths that use up the flows `left` on the edges. Each one empties an edge or serves its end.

    Returns each path's place in `end`, its flow, and where its links start; and the links, in travel order.
    """
    most, count = len(end) + len(left), 0
    owner, flow, start = np.empty(most, np.int64), np.empty(most), np.zeros(most + 1, np.int64)
    trail, links = np.empty(len(left), np.uint32), [np.uint32(0) for _ in range(0)]
    for place in range(len(end)):
        wanted = trips[place]
        while wanted > 0:
            node, depth, room = end[place], 0, wanted
            while web.first[node] < web.first[node + 1]:
                edge = web.first[node] + np.argmax(left[web.first[node] : web.first[node + 1]])
                node, trail[depth], depth, room = web.tail[edge], edge, depth + 1, min(room, left[edge])
            taken = wanted if min(room, wanted - room) <= DUST * trips[place] else room
            for step in range(depth - 1, -1, -1):
                left[trail[step]] -= taken
                links.append(web.link[trail[step]])
            owner[count], flow[count], start[count + 1] = place, taken, len(links)
            wanted, count = wanted - taken, count + 1
    return owner[:count], flow[:count], start[: count + 1], np.array(links)
