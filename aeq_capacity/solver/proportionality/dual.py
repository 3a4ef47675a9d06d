"""Finds the weights whose loading reproduces a given load, by Newton's method on the dual of maximum entropy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.sparse.linalg import LinearOperator, cg, splu

from ...arrays import Flags, Floats, Ints
from ..problem import Network
from ..routing.router import Router
from .alternatives import Alternatives, curvature_root, cycles_in
from .dial import approach_shares, carry, response

# Flow on an equal-cost route that must be empty falls by a factor of e in each step, so about 25 steps are usual.
MOST_STEPS = 150
# Conjugate gradients stop at this relative residual or this many Hessian products. More saves no Newton steps.
STEP_ERROR, MOST_PRODUCTS = 0.2, 6
# The preconditioner is refactorised after a step that needed more products than this, which cost about as much.
STALE_AFTER = 3
# Each weight is damped by these shares of its own error and of the largest error, to keep steps short.
OWN_DAMPING, COMMON_DAMPING = 0.3, 1e-4
# Many weights change no flow, so the curvature needs this share added to its diagonal to be factorised.
RIDGE = 1e-11
# A step has overshot if the dual then climbs at over this share of the rate at which it fell.
OVERSHOOT, MOST_HALVINGS = 0.5, 30
# A step was too short if the dual still falls at over this share. Damping is then divided by the second value.
TIMID, EASING = 0.7, 4.0
# Paired alternative segments whose variance is under this share of the goal are ignored.
NEGLIGIBLE = 1e-3
# A cycle with more weights than this is long. This value gives the smallest factors on the Austin network.
LONG_CYCLE = 10
# Damping that holds a weight still.
HELD = 1e30

Operator = Callable[[Floats], Floats]


class Loading(NamedTuple):
    weight: Floats
    batches: list[tuple[Alternatives, Floats, Floats]]  # each with its shares by edge and flows by node
    error: Floats  # the load less the target


def _ends(networks: list[Network]) -> Ints:
    """Tails and heads in one numbering of nodes, in which links meet if they do in any of the networks."""
    links, size, link_ends, nodes = len(networks[0].tail), 2 * len(networks[0].tail), [], []
    for network in networks:
        usable = np.flatnonzero(network.usable)
        link_ends += [usable, links + usable]
        nodes += [size + network.tail[usable], size + network.head[usable]]
        size += network.nodes
    at = np.concatenate(link_ends), np.concatenate(nodes)
    meeting = csr_array((np.ones(len(at[0])), at), shape=(size, size))
    return connected_components(meeting, directed=False)[1][: 2 * links].reshape(2, links).astype(np.int64)


def _unknowns(networks: list[Network], batches: list[Alternatives], loose: Flags) -> Ints:
    """Return the weights to solve for. Since flow is conserved, those on a spanning tree can stay 0.

    The tree takes loose links first, whose weights must be 0, and then the links that are in the most bushes.
    """
    size = len(loose)
    uses = np.sum([np.bincount(batch.bush.link, minlength=size) for batch in batches], axis=0)
    uses[loose & (uses > 0)] = uses.max() + 1
    links = np.argsort(-uses, kind="stable")[: np.count_nonzero(uses)]
    low, high = np.sort(_ends(networks)[:, links], axis=0)
    nodes = high.max() + 1
    first = np.unique(low * nodes + high, return_index=True)[1]
    tree = minimum_spanning_tree(csr_array((first + 1.0, (low[first], high[first])), shape=(nodes, nodes)))
    others = np.delete(links, tree.data.astype(int) - 1)
    return np.append(np.sort(others[~loose[others]]), size - 1)


def _dot(one: Floats, other: Floats) -> float:
    """Return the dot product without BLAS, whose order of addition depends on its number of threads."""
    return float((one * other).sum())


def _conjugate_gradients(product: Operator, inverse: Operator, right: Floats) -> tuple[Floats, int]:
    """Roughly solve `product(x) = right`, preconditioned by `inverse`. Return x and the number of products.

    SciPy takes its dot products from BLAS. On large networks the last bits can therefore depend on the number of
    BLAS threads, but not on `set_cores`, which leaves that number alone.
    """
    matrix, preconditioner = (LinearOperator((len(right),) * 2, each, dtype=float) for each in (product, inverse))
    steps: list[Floats] = []
    with np.errstate(divide="ignore", invalid="ignore"):  # rounding can leave a direction with no curvature
        solution, _ = cg(matrix, right, rtol=STEP_ERROR, maxiter=MOST_PRODUCTS, M=preconditioner, callback=steps.append)
    return (solution, len(steps)) if np.isfinite(solution).all() else (np.zeros(len(right)), MOST_PRODUCTS)


def _factorised_inverse(root: csr_array, diagonal: Floats) -> Operator:
    """Factorise `root.T @ root` plus a diagonal. A long row would cause fill-in, so it gets its own unknown."""
    lengths, size = np.diff(root.indptr), len(diagonal)
    is_long = lengths > LONG_CYCLE
    extra, short = np.zeros(np.count_nonzero(is_long)), root[np.flatnonzero(~is_long)]
    product, in_long, every = (short.T @ short).tocoo(), np.repeat(is_long, lengths), np.arange(size + len(extra))
    # The blocks are listed entry by entry, since on a small network `block_array` takes longer than the factorisation.
    row, column, value = np.repeat(every[size:], lengths[is_long]), root.indices[in_long], root.data[in_long]
    places = np.concatenate([product.row, every, row, column]), np.concatenate([product.col, every, column, row])
    matrix = csc_array((np.concatenate([product.data, diagonal, extra - 1, value, value]), places))
    factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return lambda left: factors.solve(np.append(left, extra))[: len(left)]


class Dual:
    """The dual of maximum entropy: a convex function of the weights, whose gradient is the error of their load."""

    def __init__(
        self, router: Router, batches: list[Alternatives], target: Floats, goal: float, tie: float, loose: Flags
    ) -> None:
        self.map, self.batches, self.target, self.least = router.map, batches, target, NEGLIGIBLE * goal
        self.slack_goal, self._slack_held = goal / tie, False
        self.loose = np.append(loose, False)
        self.unknowns = _unknowns(router.networks, batches, self.loose)
        self.column = np.full(len(target), -1)
        self.column[self.unknowns] = np.arange(len(self.unknowns))
        self._damping_scale = 1.0  # scales the damping
        self._inverse: Operator | None = None
        self._ridge: Floats = np.zeros(len(self.unknowns))

    def load(self, weight: Floats) -> Loading:
        def work(batch: Alternatives) -> tuple[tuple[Alternatives, Floats, Floats], Floats]:
            share = approach_shares(batch.bush, weight)
            through, load = carry(batch.bush, share, batch.ending, len(weight))
            return (batch, share, through), load

        batches, loads = zip(*self.map(work, self.batches), strict=True)
        return Loading(weight, list(batches), np.where(self.loose, 0.0, np.sum(loads, axis=0) - self.target))

    def _spread(self, unknowns: Floats) -> Floats:
        return np.where(self.column >= 0, unknowns[self.column], 0.0)

    def _factorise(self, now: Loading, damping: Floats) -> Operator:
        parts = self.map(
            lambda batch: cycles_in(batch[0].bush, batch[1], batch[2], self.column, self.least), now.batches
        )
        root = curvature_root(parts)
        self._ridge = RIDGE * np.bincount(root.indices, root.data**2, len(damping)).astype(float)
        return _factorised_inverse(root, damping + self._ridge)

    def _direction(self, now: Loading) -> Floats:
        error = now.error[self.unknowns]
        damping = self._damping_scale * (
            OWN_DAMPING * np.abs(error) + COMMON_DAMPING * np.abs(error[:-1]).max(initial=0) + self.least
        )
        # What is left of the slack's error may be rounding, which no weight can remove.
        if held := bool(abs(error[-1]) <= self.slack_goal):
            damping[-1] = HELD
        if held != self._slack_held:
            self._slack_held, self._inverse = held, None
        inverse = self._inverse or self._factorise(now, damping)

        def product(unknowns: Floats) -> Floats:
            change = self._spread(unknowns)
            loads = self.map(lambda batch: response(batch[0].bush, batch[1], batch[2], change), now.batches)
            return np.sum(loads, axis=0)[self.unknowns] + (damping + self._ridge) * unknowns

        solution, products = _conjugate_gradients(product, inverse, -error)
        self._inverse = inverse if products <= STALE_AFTER else None
        return self._spread(solution)

    def step(self, now: Loading) -> Loading:
        """Take a damped Newton step. The line search uses slopes, since rounding hides changes in the dual's value."""
        direction = self._direction(now)
        for halvings in range(MOST_HALVINGS):
            then = self.load(now.weight + direction)
            before, after = _dot(now.error, direction), _dot(then.error, direction)
            if after <= -OVERSHOOT * before:
                if after < TIMID * before and not halvings:
                    self._damping_scale, self._inverse = self._damping_scale / EASING, None
                return then
            direction = direction / 2
            if self._damping_scale < 1:
                self._damping_scale, self._inverse = self._damping_scale * EASING, None
        return now


def find_weights(
    router: Router, batches: list[Alternatives], target: Floats, goal: float, tie: float, loose: Flags
) -> tuple[Floats, float]:
    """Find the link weights whose loading reproduces a target load.

    Parameters
    ----------
    router
        Runs the batches in parallel.
    batches
        The reduced bush graphs.
    target, goal
        The load to reproduce, and the largest acceptable error in trips.
    tie
        The number of trips that a unit of error in the slack counts as.
    loose
        Whether each link is loose, which means that its load need not match the target.

    Returns
    -------
    The best weights found, and their largest error in trips.
    """
    weight = np.zeros(len(target))
    if not batches:
        return weight, 0.0
    dual, unit = Dual(router, batches, target, goal, tie, loose), np.append(np.ones(len(target) - 1), tie)
    now, least = dual.load(weight), np.inf
    for _ in range(MOST_STEPS):
        if (error := float(np.abs(now.error * unit).max())) < least:
            weight, least = now.weight, error
        if least <= goal:
            break
        now = dual.step(now)
    return weight, least
