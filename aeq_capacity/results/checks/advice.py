"""What a user can do about a run that fails its check."""

from collections.abc import Iterator

from ...errors import remedy_for
from ...wording import listed
from ..result import Result
from ..trips import links_holding_the_gap


def _on_settings(result: Result, meets_gap: bool) -> Iterator[str]:
    """A looser gap is no remedy for a run that has met its gap, and fails some other condition."""
    gap, more = remedy_for("rgap_target", "--gap"), f"Raise {remedy_for('max_iter', '--max-iter')}"
    if meets_gap:
        yield "Its gap is within the target, but that alone does not make it an equilibrium."
    if result.solution.stalled:
        yield "It had stalled, so more iterations would not help."
        yield "Look for a coding fault." if meets_gap else f"Loosen {gap}, or look for a coding fault."
    else:
        yield f"{more}." if meets_gap else f"{more}, or loosen {gap}."
    if not meets_gap and (places := [result.formulation.label(link) for link in links_holding_the_gap(result)]):
        yield f"The trips that are not in equilibrium spend most on {listed(places, len(places))}."


def _on_the_model(result: Result) -> Iterator[str]:
    point_queues = remedy_for('set_overflow("queue")', "--overflow queue")
    if result.links.locked.any():
        yield (
            "The run has gridlock, and a ring of full links may never settle, however many iterations it is given. "
            f"Give priority to any roundabouts among the ring_links of the bottlenecks table, or use {point_queues}."
        )
    elif result.solution.stalled and result.links.blocked.any():
        yield (
            "Long queues that block each other can keep the routes from settling, and the totals may then be far out. "
            "Check the limits and the storage of those queues, give any roundabouts priority, "
            f"or use {point_queues}."
        )
    if result.problem.interactions is not None:
        yield "Link interactions may keep the flows from settling, above all where a weight is over 1."


def advice(result: Result, gap: float) -> str:
    """Say what to try next. `gap` is the relative gap that the check found."""
    if result.solution.converged:
        return "The solver reached its gap, but its answer fails this check. That is a fault in aeq_capacity to report."
    if result.solution.stopped_by_rule:
        other = remedy_for("Lower its eps and rho", "Use --algorithm dpf")
        return f"The paper's own stop rule is met. {other}, or loosen {remedy_for('rgap_target', '--gap')}."
    return " ".join([*_on_settings(result, 0 <= gap <= result.scenario.settings.gap), *_on_the_model(result)])
