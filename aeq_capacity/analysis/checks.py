"""The conditions of equilibrium, recomputed from a run's flows and delays."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..errors import ConvergenceWarning, remedy_for, warn
from ..solver.curves import running_times, vdf_curves
from ..solver.flows.measures import Measures, measure
from ..solver.jit import Floats
from ..solver.problem import ROUNDING, TripClass
from .bottlenecks import binding, constraint_table, excess_over
from .dijkstra import least_costs
from .queue_checks import queue_faults
from .run import Run
from .trips import shed_trips, unserved_table
from .waits import left_in_queues
from .wording import listed, number, spread, timed

# The gap is a difference of large sums, so it carries this much rounding.
GAP_ROUNDING = 1e-12
GROUPS_SHOWN, CLOSED_SHOWN = 10, 5
# With over this share of the trips left in queues, a slip in the inputs is likelier than such a jam.
MOST_LEFT = 0.5


@dataclass(frozen=True)
class Check:
    """Whether a result is an equilibrium within its limits. `faults` says in words what fails."""

    gap: float
    target_gap: float
    max_saturation: float
    objective: float  # Beckmann's, with fixed costs; NaN when links interact, and with residual queues
    limits: int
    binding: int
    excess: float  # PCE above limits
    unserved: dict[str, float]  # trips, by reason
    groups: tuple[dict[str, Any], ...]  # each group's figures, as in `bottlenecks()`, and the range of its waits
    faults: tuple[str, ...]
    closed_in_use: tuple[str, ...] = ()  # in words: the limits of 0 that `exceed` let traffic pass
    trips: float = 0.0  # those that were assigned
    left_in_queues: float = 0.0  # of those, when the period ends
    time_unit: str | None = None

    @property
    def ok(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if self.faults:
            verdict = f"FAILED: {'; '.join(self.faults)}."
        elif self.excess:
            verdict = "OK: an equilibrium with capped delays, in which some limits are exceeded."
        elif self.left_in_queues:
            verdict = "OK: an equilibrium within the limits, in which some trips are left in queues."
        elif "capacity" in self.unserved:
            verdict = "OK: an equilibrium within the limits, in which some trips are not served."
        else:
            verdict = "OK: an equilibrium " + ("within the limits." if self.limits else "with no limits set.")
        if self.closed_in_use:
            verdict += f" {closed_in_use_text(self.closed_in_use)}"
        if lost := self.unserved.get("unreachable"):
            verdict += f" {lost:,.6g} trips have no route, and were left out."
        reasons = ", ".join(f"{trips:,.6g} {reason}" for reason, trips in self.unserved.items())
        left, unit = self.left_in_queues, self.time_unit
        lines = {
            "relative gap": f"{max(self.gap, 0):.2e} (target {self.target_gap:g})",
            "limits": f"{self.limits:,}, of which {self.binding:,} bind",
            "highest flow/limit": f"{self.max_saturation:.6f}" if self.limits else None,
            "flow above limits": f"{self.excess:,.6g} PCE" if self.excess else None,
            "left in queues": f"{number(left)} trips ({left / self.trips:.1%})" if left else None,
            "unserved trips": reasons or None,
            "objective": None if np.isnan(self.objective) else timed(f"{self.objective:,.4f}", unit, "PCE"),
        }
        groups = sorted(self.groups, key=lambda group: (-group["time_lost"], -group["saturation"]))
        for group in groups[:GROUPS_SHOWN]:
            wait = f"{timed(number(group['wait']), unit)} per driver{spread(group['least_wait'], group['most_wait'])}"
            lines[f"group {group['name']}"] = f"{group['flow']:,.6g} of {group['limit']:,.6g}, delay {wait}"
        if len(groups) > GROUPS_SHOWN:
            lines["other groups"] = f"{len(groups) - GROUPS_SHOWN:,}{remedy_for(', in .groups', '')}"
        return "\n".join([verdict, *(f"  {name:<19} {text}" for name, text in lines.items() if text)])

    __repr__ = __str__


def _closed_in_use(run: Run) -> tuple[str, ...]:
    """Busiest first. Under the other policies such traffic is a fault."""
    problem = run.model.problem
    closed = np.flatnonzero((problem.limit == 0) & np.isfinite(problem.max_delay))
    carried = (problem.members(closed) > 0) @ run.flow
    busy = [at for at in np.argsort(-carried, kind="stable") if carried[at] > ROUNDING * run.flow.max()]
    return tuple(f"{run.model.label(closed[at])} carries {number(carried[at])} PCE" for at in busy)


def closed_in_use_text(closed_in_use: tuple[str, ...]) -> str:
    return f"Traffic passes a limit of 0: {listed(closed_in_use, CLOSED_SHOWN)}."


def closed_in_use_remedy() -> str:
    return "Under 'exceed', such a limit only adds the greatest delay. " + remedy_for(
        "Raise max_delay, or bar the links for good with graph.exclude_links().",
        "Raise --max-delay, or bar the links for good by taking them out of the network or the mode.",
    )


def _imbalance(trips: TripClass, flow: Floats, carried: Floats) -> float:
    """The most flow that appears or vanishes at any node."""
    network = trips.network
    net = np.bincount(network.tail, flow, network.nodes) - np.bincount(network.head, flow, network.nodes)
    net -= np.bincount(trips.origin, carried, network.nodes) - np.bincount(trips.destination, carried, network.nodes)
    return float(np.abs(net).max())


def _all_trips(run: Run) -> float:
    return float(sum(demand.trips.sum() for demand in run.model.demands))


def _measure(run: Run, usage: Floats) -> tuple[Measures, float, float]:
    """The measures, the rounding in their costs, and the worst imbalance at a node."""
    model, problem, delay = run.model, run.model.problem, run.solution.delay
    time, objective = running_times(problem, vdf_curves(problem.vdf, problem.links), run.flow)
    route_excess = total_cost = paid = imbalance = 0.0
    for index, (trips, class_flow) in enumerate(zip(problem.classes, run.chosen, strict=True)):
        cost = time + trips.fixed_cost + run.queue_delay
        least = np.minimum(least_costs(trips, cost), problem.max_cost)
        shed = shed_trips(run, index).sum(axis=1) * model.demands[index].pce
        class_paid = class_flow @ cost + (shed.sum() * problem.max_cost if shed.any() else 0)
        route_excess, paid = route_excess + class_paid - trips.demand @ least, paid + class_paid
        total_cost += class_flow @ (time + trips.fixed_cost)
        objective += class_flow @ trips.fixed_cost
        imbalance = max(imbalance, _imbalance(trips, class_flow, trips.demand - shed))
    rounding = GAP_ROUNDING * float(paid + problem.preload @ run.queue_delay)
    route_excess = 0.0 if abs(route_excess) <= rounding else float(route_excess)
    if run.solution.queues:  # its delays are costs like any other, and its gap has no term for the limits
        total_cost, objective, delay = paid, np.nan, np.zeros(len(delay))
    return measure(problem, usage, delay, route_excess, float(total_cost), float(objective)), rounding, imbalance


def _check(run: Run) -> Check:
    model, problem, delay = run.model, run.model.problem, run.solution.delay
    usage, demand = problem.usage(run.flow), sum(trips.demand.sum() for trips in problem.classes)
    measures, rounding, imbalance = _measure(run, usage)

    faults = queue_faults(run, run.solution.queues) if run.solution.queues else []
    # In costs, since the gap has no scale when every trip is shed.
    gap_cost = measures.route_excess + measures.idle_delay + measures.missing_delay
    if not -ROUNDING * measures.total_cost <= gap_cost <= run.target_gap * measures.total_cost + rounding:
        faults.append(f"the gap of {measures.gap:.2e} misses the target of {run.target_gap:g}")
    if not measures.overrun <= ROUNDING:
        worst = int(np.argmax(np.where(delay < problem.max_delay, problem.saturation(usage), 0)))
        faults.append(
            f"{model.label(worst)} carries {usage[worst]:,.10g}, above its limit of {problem.limit[worst]:,.10g}"
        )
    if not imbalance <= ROUNDING * demand:
        faults.append(f"flow is not conserved: {imbalance:,.6g} PCE appear or vanish at one node")
    if not ((delay >= 0) & (delay <= problem.max_delay)).all():
        faults.append("a queue delay is out of range")
    if not faults and not run.solution.converged:
        faults.append("the run stopped before it met its stop rule")
    unserved = unserved_table(run).groupby("reason").trips.sum()
    groups = constraint_table(run, np.arange(problem.links, len(problem.limit)))
    return Check(
        gap=measures.gap,
        target_gap=run.target_gap,
        max_saturation=measures.max_saturation,
        objective=measures.objective,
        limits=int(np.isfinite(problem.limit).sum()),
        binding=len(binding(run, usage)),
        excess=float(excess_over(problem, usage).sum()),
        unserved={str(reason): float(trips) for reason, trips in unserved.items()},
        groups=tuple(groups.loc[:, "name":].to_dict("records")),
        faults=tuple(faults),
        closed_in_use=_closed_in_use(run),
        trips=_all_trips(run) - float(unserved.get("capacity", 0)),
        left_in_queues=left_in_queues(run),
        time_unit=model.time_unit,
    )


_CHECKED: WeakKeyDictionary[Run, Check] = WeakKeyDictionary()


def check(run: Run) -> Check:
    """Its shortest paths are slow on a large model, so each run is checked once."""
    if run not in _CHECKED:
        _CHECKED[run] = _check(run)
    return deepcopy(_CHECKED[run])


def warn_of_closed_in_use(run: Run) -> None:
    if found := _closed_in_use(run):
        warn(f"{closed_in_use_text(found)} {closed_in_use_remedy()}")


def most_left_text(left: float, trips: float) -> str:
    if left <= MOST_LEFT * trips * (1 + ROUNDING):
        return ""
    return (
        f"{left / trips:.0%} of the trips are left in queues. The demand and the limits may be for different periods, "
        "such as a day's trips with an hour's capacities. Check that both are for the whole period."
    )


def warn_of_most_left_in_queues(run: Run) -> None:
    if (left := left_in_queues(run)) and (text := most_left_text(left, _all_trips(run))):
        warn(text)


def remedy_for_stopping_short(run: Run) -> str:
    problem, solution = run.model.problem, run.solution
    gap = remedy_for("rgap_target", "--gap")
    if solution.stopped_by_rule:
        other = remedy_for("Lower its eps and rho", "Use --algorithm dpf")
        return f"The paper's own stop rule is met. {other}, or loosen {gap}."
    remedy = f"Raise {remedy_for('max_iter', '--max-iter')}, or loosen {gap}."
    if solution.stalled:
        remedy = f"It had stalled. Loosen {gap}, or look for a coding fault at the worst bottlenecks."
    if problem.interactions is not None:
        remedy += " Link interactions may keep the flows from settling, above all where a weight is over 1."
    return remedy


def warn_of_stopping_short(run: Run) -> None:
    warn(
        f"The assignment stopped after {len(run.solution.history)} iterations, short of equilibrium: "
        f"{'; '.join(check(run).faults)}. {remedy_for_stopping_short(run)}",
        ConvergenceWarning,
    )


def warn_of_stock_faults(run: Run, algorithm: str) -> None:
    """AequilibraE's solver can stop short in silence, and misjudges its own gap when there are preloads."""
    if algorithm != "all-or-nothing" and (faults := check(run).faults):
        remedy = remedy_for("Try set_algorithm('dpf').", "Try --algorithm dpf.")
        warn(
            f"AequilibraE's '{algorithm}' fell short of equilibrium: {'; '.join(faults)}. {remedy}", ConvergenceWarning
        )
