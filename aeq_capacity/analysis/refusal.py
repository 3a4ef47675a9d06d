"""The error for demand that cannot fit, and the ways on that it offers."""

import math

from ..errors import InfeasibleDemandError, remedy_for
from ..model.definition import Model
from .feasibility import Feasibility


def _rounded_up(value: float, digits: int) -> str:
    unit = 10.0 ** (math.floor(math.log10(value or 1)) + 1 - digits)
    return f"{math.ceil((value or 1) / unit) * unit:.12g}"


def refusal(model: Model, feasibility: Feasibility) -> InfeasibleDemandError:
    """The suggested values are in the model's own units: twice its mean trip, and three times its dearest."""
    problem, total, dearest = model.problem, 0.0, 0.0
    for index, trips in enumerate(problem.classes):
        least = model.router.least_costs(index, trips, problem.vdf.free_time + trips.fixed_cost)
        total, dearest = total + float(trips.demand @ least), max(dearest, least.max(initial=0))
    mean = total / (sum(trips.demand.sum() for trips in problem.classes) or 1)
    error = InfeasibleDemandError()
    error.feasibility, delay, cost = feasibility, _rounded_up(2 * mean, 1), _rounded_up(3 * dearest, 1)
    ways = [
        (
            f'set_overflow("exceed", max_delay={delay})',
            f"--overflow exceed --max-delay {delay}",
            "cap the delays, and see every shortfall",
        )
    ]
    if not (problem.room < 0).any():
        ways.append(
            (
                f'set_overflow("unserved", max_cost={cost})',
                f"--overflow unserved --max-cost {cost}",
                "hold the limits, and shed trips",
            )
        )
    if (limits := model.limit_source) and feasibility.scale_low > 0 and not model.group_names:
        source = f'"{limits.source}"' if isinstance(limits.source, str) else "limits"
        factor = _rounded_up(limits.factor / feasibility.scale_low, 3)
        flag = f"--factor {factor}" if isinstance(limits.source, str) else ""  # a table may have come from signals
        ways.append((f"set_limits({source}, factor={factor})", flag, "raise all limits until the demand fits"))
    error._ways = ways
    error.args = (f"{feasibility}\n{remedy_for(ways_on(error), ways_on(error, as_flags=True))}",)
    return error


def ways_on(error: InfeasibleDemandError, as_flags: bool = False) -> str:
    ways = {(flag if as_flags else call): purpose for call, flag, purpose in error._ways if flag or not as_flags}
    step = "run again with one of these" if as_flags else "make one of these calls and execute() again"
    width = max(map(len, ways))
    lines = (f"  {way:<{width}}  # {purpose}" for way, purpose in ways.items())
    return "\n".join([f"Correct those limits or their traffic, or {step}:", *lines])
