"""The tuning of the equilibrium solver. These values change how fast a run converges, but not what it must reach.

None depends on the units of a model. Rounding tolerances and bounds on loops are not tuning, and stand beside their
code. So do the constants of the paper's own procedure, the barrier method, the search for reserve capacity and the
most likely routes.
"""

from dataclasses import dataclass, field, fields
from math import inf
from typing import Any


def _between(low: float, default: float, high: float) -> Any:
    return field(default=default, metadata={"low": low, "high": high})


def _share(default: float) -> Any:
    return _between(0, default, 1)


def _growth(default: float) -> Any:
    return _between(1, default, inf)


def _positive(default: float) -> Any:
    return _between(0, default, inf)


@dataclass(frozen=True)
class Parameters:
    """Each value must lie strictly between the bounds that its field gives."""

    # An iteration's passes stop at this share of the last absolute gap, since the set of paths is about to change.
    # So on a crowded network, they skip the OD pairs and the sets of segments that together hold no more than that.
    # With queues, the loadings between the passes are as accurate as that.
    gap_reduction: float = _share(0.1)
    # Without limits there are no delays to fit too closely, so the passes go on to this share.
    free_gap_reduction: float = _share(0.015)
    # A run is nearly done within this multiple of its target gap. An iteration then does no more work than it would at
    # that multiple, and the last overruns are repaired.
    aim: float = _growth(4.0)
    # OD pairs whose path costs agree to within this share of the absolute gap per trip are left alone.
    level_enough: float = _share(0.05)
    # An iteration that changes the absolute gap by under this share stopped too soon, as when three paths compete for
    # one tight limit. The next iteration spends its whole budget.
    unchanged: float = _share(0.01)
    # Above this relative gap, the paths are still too poor for exact delays to be worth the work.
    rough_gap: float = _share(0.01)
    # The budget, the penalty parameter and the stiffness adapt by this factor at a time.
    adaptation: float = _growth(1.5)
    # After a stall or a setback, the value that answers it grows by this larger factor.
    boost: float = _growth(4.0)
    # The weight of the past in a moving average: of the costs at which sectors get paths, and of a link's errors.
    memory: float = _share(0.7)

    # Passes may do this multiple of column generation's work. The budget grows while new paths gain little.
    first_budget: float = _positive(1.2)
    most_budget: float = _positive(50.0)
    # It grows less on large networks, where delays that are fitted to the known paths only make others attractive.
    most_budget_when_large: float = _positive(6.0)
    # With sectors it grows less again, since each iteration then settles the flows after every sector's turn.
    most_budget_with_sectors: float = _positive(2.0)
    # Work is counted in links read. These are the fixed work of an iteration, of one step in it, and of column
    # generation for each step of a path trie.
    iteration_work: int = _positive(400_000)
    step_work: int = _positive(5_000)
    column_work: int = _positive(8)

    # A path is added if it would save its OD pair this share of the absolute gap per OD pair.
    add_share: float = _share(0.4)
    # That rule caps the relative gap at this, and assumes it until one is measured.
    first_gap: float = _share(0.1)
    # An unused path stays while its relative extra cost is within this multiple of the relative gap. That margin is
    # kept between half of `most_kept` and all of it. A smaller one makes delays oscillate and warm starts slower.
    keep_share: float = _positive(30.0)
    most_kept: float = _share(0.1)
    # Without limits, and on a crowded network, this multiple alone is enough.
    free_keep_share: float = _positive(3.0)
    # If the absolute gap grows by this factor, needed paths were removed. The margin within which paths are kept is
    # then boosted, so that the solver does not keep adding and removing them. If an exact loading with spillback
    # raises the queues by this factor and fills a ring of links, that ring has locked.
    setback: float = _growth(2.0)

    # The passes between two updates of the penalties or two loadings. An iteration's first screening lasts as long.
    passes: int = _positive(2)
    # The passes that each later screening lasts.
    screening_passes: int = _positive(8)
    # A problem with fewer trie steps is small: it needs no screening, and all its routes can be listed.
    few_steps: int = _positive(50_000)
    # With fewer trie steps than this, threads cost more than they save.
    worth_threads: int = _positive(200_000)
    # A large problem has up to this many sectors. More need fewer iterations, but each iteration takes longer.
    # While links are blocked, an iteration brings new paths this many times, even if there are fewer sectors.
    sectors: int = _positive(8)
    # A flow shift is refined until this share of its cost difference is left.
    shift_accuracy: float = _share(0.2)
    # A VDF's tangent serves for this relative change of flow. Its error only steers steps, and is not in the gap.
    vdf_reach: float = _share(0.02)
    # The penalty's hyperbola bends faster, so its tangent serves for this share of the distance to the limit.
    penalty_reach: float = _share(0.1)

    # The bounds of the common factor of the penalty parameters.
    least_penalty: float = _positive(0.003)
    most_penalty: float = _positive(3.0)
    # That factor at a warm start, whose routes are nearly right already.
    warm_penalty: float = _positive(0.5)
    # The weight of a constraint's own delay, beside a typical trip's cost, in its penalty parameter.
    own_delays: float = _positive(2.0)
    # The factor rises when the limits' error is over the first multiple of the gap, and falls under the second.
    limits_lag: float = _positive(1.5)
    routes_lag: float = _positive(0.05)
    # While the gap is rough, the limits' error has this weight, since delays that are fitted to poor paths oscillate.
    rough_weight: float = _share(0.02)
    # In one iteration gamma may double, plus this many trip costs. The cap allows time to find a relieving path.
    gamma_allowance: float = _positive(0.1)
    # A constraint whose residual stays within this ratio for so many updates needs a far higher or lower delay before
    # any flow moves. Its penalty parameter is then boosted, and is eased again once flow responds.
    stall_ratio: float = _share(0.97)
    stall_updates: int = _positive(3)
    easing: float = _share(0.7)
    # Updates can cycle if flows lag behind them. If so many in an iteration gain little, the passes between them are
    # doubled. If an iteration ends with this multiple of its least error, they stay doubled for the rest of the run.
    circling_updates: int = _positive(100)
    swing: float = _growth(4.0)
    # A repair can raise the gap, so each one multiplies the goal of the later passes by this.
    finer: float = _share(0.3)

    # With queues, the loadings between screenings. An iteration that may be the last ends with as many again.
    loadings_per_screening: int = _positive(2)
    # The least weight of the extra cost on changes of a link's inflow. More is steadier but slower, so it rises only
    # while the gap does, and by no more than `boost`.
    stiffness: float = _positive(0.05)
    # The local model's delays are at most as steep as if the period were this many free-flow trips long.
    steepest: float = _positive(20.0)
    # Routes are split alike again whenever the gap that the last split left has fallen by this factor.
    split_reduction: float = _share(0.03)
    # With spillback, queues begin to block once route choice is within this relative gap.
    blocking_gap: float = _share(0.03)
    # At each loading, an exit limit goes this share of the way to its target.
    pace: float = _share(0.6)
    # Once a link has been in or behind a ring of full links, it goes only this share, so that drivers can keep up.
    ring_pace: float = _share(0.12)
    # The storage penalty is a multiple of the slope of a full link's delay. It is 0 at first, and rises after every so
    # many iterations without progress. More is steadier but slower, so it passes its usual bound only to end a run.
    storage_patience: int = _positive(4)
    most_storage_penalty: float = _positive(40.0)
    # A target counts as no further away than this share of the link's outflow.
    most_blocking: float = _share(0.2)
    # The targets allow for this share of the change that is due on the next link. With less, long queues learn late of
    # changes at their heads, and swing. With more, rings of full links lock before drivers can leave them.
    # The storage penalty keeps drivers out of such rings, so the share nears the second value as that penalty rises.
    foresight: float = _share(0.7)
    most_foresight: float = _share(0.95)
    # An exact loading starts above the exit limits, by this multiple of the share of the queues that is misplaced.
    headroom: float = _positive(10.0)

    def __post_init__(self) -> None:
        for each in fields(self):
            if not (low := each.metadata["low"]) < getattr(self, each.name) < (high := each.metadata["high"]):
                raise ValueError(f"The solver's parameter {each.name} must lie between {low} and {high}.")
        for least, most in (
            ("first_budget", "most_budget"),
            ("least_penalty", "most_penalty"),
            ("routes_lag", "limits_lag"),
            ("ring_pace", "pace"),
            ("foresight", "most_foresight"),
        ):
            if getattr(self, least) > getattr(self, most):
                raise ValueError(f"The solver's parameter {least} must not be above {most}.")


# Numba freezes a kernel's globals and cannot read a dataclass, so modules with kernels copy the values that those need.
TUNING = Parameters()
