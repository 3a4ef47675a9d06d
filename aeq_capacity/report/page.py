"""What the report of a run or a refusal says."""

import io
import os
from typing import Any

from matplotlib import rc_context

from ..analysis import checks
from ..analysis.bottlenecks import Place, spillback_text
from ..analysis.refusal import NO_QUEUE, can_queue
from ..analysis.run import Run
from ..analysis.waits import JAM_SPACING, queue_lengths
from ..analysis.wording import counted, number, timed, titled
from ..errors import remedy_for
from . import plots
from .changes import change_facts
from .rendering import write_page
from .scene import Scene

MOST_ROWS, MOST_PAIRS = 500, 15


def _worst(place: Place, unit: str | None) -> str:
    links = {"link": "link {}", "chain": "links {} in series"}.get(place.kind, "{}").format(place.label)
    where = f"the group {place.name}" if place.kind == "group" else f"{place.name} ({links})" if place.name else links
    wait = {"chain": "a total of {}", "group": "a mean of {}"}.get(place.kind, "{}").format(
        timed(place.wait_text, unit)
    )
    return f"Most time is lost at {where}, where drivers wait {wait}."


def _verdict(scene: Scene, run: Run, check: checks.Check) -> tuple[str, str, list[str]]:
    """A tone, a headline and a few sentences."""
    places, shed = scene.rows, check.unserved.get("capacity", 0)
    if not check.ok:
        faults = "; ".join(check.faults)
        return "bad", "Do not rely on these results: the run did not converge.", [f"{faults[0].upper()}{faults[1:]}."]
    sentences, unit = [], run.model.time_unit
    if check.excess:
        over = [place for place in places if place.excess > 0]
        noun = "place" if any(place.kind == "chain" for place in over) else "limit"
        tone, headline = "warn", f"The demand overflows {counted(len(over), noun)}."
        cap = timed(number(run.model.problem.max_delay), unit)
        excess = number(sum(place.excess for place in over))  # a chain's traffic counts once
        sentences.append(f"With each limit's delay capped at {cap}, {excess} PCE are above their limits.")
        if check.closed_in_use:
            headline += f" {checks.closed_in_use_text(check.closed_in_use)}"
            sentences.append(checks.closed_in_use_remedy())
    elif shed:
        tone, headline = "warn", f"Every limit holds, but {number(shed)} trips are not served."
        sentences.append(f"They would have cost more than {timed(number(run.model.problem.max_cost), unit)}.")
    elif left := check.left_in_queues:
        doubt, period = checks.most_left_text(left, check.trips), timed(number(run.model.problem.period), unit)
        tone = "warn" if doubt else "good"
        headline = f"Traffic is in equilibrium, with {number(left)} trips left in queues after {period}."
        sentences += [doubt] * bool(doubt) + ["No link lets out more than its limit."]
    else:
        tone, headline = "good", "Traffic is in equilibrium, and every limit holds."
    if not check.limits:
        headline = "Traffic is in equilibrium. No limits were set."
    elif not places:
        sentences.append(f"No limit binds: the fullest is at {check.max_saturation:.0%}.")
    else:
        reached = f"{check.binding:,} of {counted(check.limits, 'limit')} {'is' if check.binding == 1 else 'are'}"
        merged = f", at {counted(len(places), 'place')}" if len(places) < check.binding else ""
        sentences.append(f"{reached} reached{merged}.")
        if places[0].time_lost > 0:
            sentences.append(_worst(places[0], unit))
    if spills := spillback_text(places):
        tone = "warn"
        sentences.append(spills)
    if unreachable := check.unserved.get("unreachable"):
        tone = "warn"
        headline += f" {number(unreachable)} trips have no route, and were left out."
    return tone, headline, sentences


def _run_facts(scene: Scene, run: Run) -> dict[str, Any]:
    check, drawing = checks.check(run), io.StringIO()
    tone, headline, sentences = _verdict(scene, run, check)
    with rc_context({"svg.fonttype": "none"}):
        plots.convergence(run).savefig(
            drawing, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type", "Format"))
        )
    waiting = float(run.delayed_vehicles @ run.queue_delay)
    moving = float((run.vehicles + run.model.problem.preload) @ run.solution.time)
    figures = {
        "trips assigned": number(check.trips),
        **({"of them left in queues": f"{check.left_in_queues / check.trips:.1%}"} if check.left_in_queues else {}),
        "of travel time spent in queues": f"{waiting / (waiting + moving or 1):.1%}",
        f"relative gap (target {run.target_gap:g})": f"{max(check.gap, 0):.1e}",
        "iteration" + "s" * (len(run.solution.history) != 1): f"{len(run.solution.history):,}",
    }
    svg = drawing.getvalue()
    return dict(tone=tone, headline=headline, sentences=sentences, figures=figures, plot=svg[svg.index("<svg") :])


def write_report(scene: Scene, info: dict[str, Any], date: str, path: str | os.PathLike[str]) -> None:
    write_page(
        "page.html",
        scene,
        info,
        date,
        path,
        changes=change_facts(scene),
        facts=_run_facts(scene, scene.run) if scene.run else None,
        rows=scene.rows[:MOST_ROWS],
        remedy_for=remedy_for,
        titled=titled,
        unit=scene.model.time_unit,
        jam_spacing=JAM_SPACING,
        has_lengths=bool(scene.run and queue_lengths(scene.run)),
        no_queue=NO_QUEUE if scene.feasibility and not can_queue(scene.feasibility) else "",
        pairs=list(scene.feasibility.od_pairs.head(MOST_PAIRS).itertuples()) if scene.feasibility else [],
        time_field=info["Time field"],
    )
