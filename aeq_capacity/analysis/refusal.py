"""The error for demand that cannot fit, and the ways on that it offers."""

import math

from ..errors import InfeasibleDemandError, remedy_for
from ..model.definition import Model
from .feasibility import Feasibility
from .wording import timed

NO_QUEUE = "Queues cannot help: nothing gets out of a closed link, and a preload is never held back."


def _rounded_up(value: float, digits: int) -> str:
    unit = 10.0 ** (math.floor(math.log10(value or 1)) + 1 - digits)
    return f"{math.ceil((value or 1) / unit) * unit:.12g}"


def can_queue(feasibility: Feasibility) -> bool:
    return feasibility.scale_high > 0


def _queueing(model: Model) -> tuple[str, str, str]:
    call, flag, purpose = 'set_overflow("queue")', "--overflow queue", "let the rest queue at the bottlenecks"
    if model.period:
        return call, flag, purpose
    return (
        f'set_period(60, "minutes"), then {call}',
        f"{flag} --period 60 --time-unit minutes",
        f"{purpose}; give your own period, in the time field's unit",
    )


def refusal(model: Model, feasibility: Feasibility) -> InfeasibleDemandError:
    """The suggested values are in the model's own units: twice its mean trip, and three times its dearest."""
    problem, total, dearest = model.problem, 0.0, 0.0
    for index, trips in enumerate(problem.classes):
        least = model.router.least_costs(index, trips, problem.vdf.free_time + trips.fixed_cost)
        total, dearest = total + float(trips.demand @ least), max(dearest, least.max(initial=0))
    mean = total / (sum(trips.demand.sum() for trips in problem.classes) or 1)
    error = InfeasibleDemandError()
    error.feasibility, delay, cost = feasibility, _rounded_up(2 * mean, 1), _rounded_up(3 * dearest, 1)
    cap, price = (
        f" {word} {timed(value, model.time_unit)}" * bool(model.period)
        for word, value in (("at", delay), ("that cost over", cost))
    )
    ways = [_queueing(model)] if can_queue(feasibility) else []
    ways.append(
        (
            f'set_overflow("exceed", max_delay={delay})',
            f"--overflow exceed --max-delay {delay}",
            f"cap the delays{cap}, and see every shortfall",
        )
    )
    if not (problem.room < 0).any():
        ways.append(
            (
                f'set_overflow("unserved", max_cost={cost})',
                f"--overflow unserved --max-cost {cost}",
                f"hold the limits, and shed trips{price}",
            )
        )
    if (limits := model.limit_source) and feasibility.scale_low > 0 and not model.group_names:
        source = f'"{limits.source}"' if isinstance(limits.source, str) else "limits"
        factor = _rounded_up(limits.factor / feasibility.scale_low, 3)
        flag = f"--factor {factor}" if isinstance(limits.source, str) else ""  # a table may have come from signals
        ways.append((f"set_limits({source}, factor={factor})", flag, "raise all limits until the demand fits"))
    error._ways, error._cause = ways, str(feasibility)
    if math.isfinite(problem.period):
        error._cause += f"\n{NO_QUEUE}"
    error.args = (remedy_for(message(error), message(error, as_flags=True)),)
    return error


def message(error: InfeasibleDemandError, as_flags: bool = False) -> str:
    ways = {(flag if as_flags else call): purpose for call, flag, purpose in error._ways if flag or not as_flags}
    step = "run again with one of these" if as_flags else "make one of these calls and execute() again"
    width = max(map(len, ways))
    lines = (f"  {way:<{width}}  # {purpose}" for way, purpose in ways.items())
    return "\n".join([error._cause, f"Correct those limits or their traffic, or {step}:", *lines])
