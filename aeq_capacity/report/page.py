"""The report as one HTML file. Jinja escapes all text, and the page's policy forbids any network request."""

import io
import math
import os
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib import rc_context

from ..analysis import checks
from ..analysis.bottlenecks import Place, spillback_text
from ..analysis.refusal import NO_QUEUE, can_queue
from ..analysis.run import Run
from ..analysis.waits import JAM_SPACING, queue_lengths, queued_vehicles
from ..analysis.wording import counted, number, timed, titled
from ..errors import remedy_for
from ..formats.files import replacing
from ..model.links import SIDES
from ..solver.jit import Floats
from . import plots
from .scene import Scene

MOST_ROWS, MOST_MOVES, MOST_PAIRS = 500, 8, 15
GRID = 200_000  # coordinates are whole numbers up to this


def _link_name(link_id: int, direction: int) -> str:
    return f"{link_id} {SIDES[direction]}"


def _worst(place: Place, unit: str | None) -> str:
    links = f"link {place.label}" if place.kind == "link" else f"links {place.label} in series"
    where = f"the group {place.name}" if place.kind == "group" else f"{place.name} ({links})" if place.name else links
    wait = {"link": "{}", "chain": "a total of {}", "group": "a mean of {}"}[place.kind].format(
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
    moves = []
    if scene.baseline is not None:
        change, links = run.flow - scene.baseline, run.model.links
        # Links in series show the same figures, and one of them stands for all.
        shown = {(number(run.flow[link]), number(change[link])): link for link in np.flatnonzero(scene.layers[1].style)}
        order = sorted(shown.values(), key=change.__getitem__)
        losses, gains = [link for link in order if change[link] < 0], [link for link in order[::-1] if change[link] > 0]
        moves = [
            (
                int(link),
                _link_name(links.link_id[link], links.direction[link]),
                scene.geometry.street_names[link],
                scene.baseline[link],
                run.flow[link],
            )
            for link in losses[:MOST_MOVES] + gains[:MOST_MOVES]
        ]
    svg = drawing.getvalue()
    return dict(
        tone=tone, headline=headline, sentences=sentences, figures=figures, moves=moves, plot=svg[svg.index("<svg") :]
    )


def _link_details(run: Run) -> dict[str, Floats]:
    unit = run.model.time_unit
    details = {"demand": run.wanted} if run.solution.queues else {}
    details |= {titled("queue delay", unit): run.queue_delay, titled("time", unit): run.congested_time}
    if unit:
        details["queue (veh)"] = queued_vehicles(run)
    if lengths := queue_lengths(run):
        details["queue length (m)"] = lengths[0]
    return details


def _map_data(scene: Scene) -> dict[str, Any]:
    lines, problem = scene.geometry.lines, scene.model.problem
    points = np.concatenate([line for line in lines if line is not None])
    corner, scale = points.min(axis=0), GRID / (np.ptp(points, axis=0).max() or 1)
    limit = problem.limit[: problem.links]
    details = {"limit": np.where(np.isfinite(limit), limit, -1)}
    if scene.run:
        details = {"flow": scene.run.flow, **details, **_link_details(scene.run)}
    if scene.baseline is not None:
        details["flow in the baseline"] = scene.baseline

    def short(values: np.ndarray) -> list[float | None]:
        return [None if math.isnan(value) else float(f"{value:.6g}") for value in values.tolist()]

    return {
        "lines": [
            [] if line is None else np.rint((line - corner) * scale).astype(int).ravel().tolist() for line in lines
        ],
        "ids": (scene.model.links.link_id * scene.model.links.direction).tolist(),
        "names": scene.geometry.street_names.tolist(),
        "details": [(name, short(values)) for name, values in details.items()],
        "layers": [
            {"width": short(item.width), "style": item.style.tolist(), "styles": item.styles} for item in scene.layers
        ],
        "marks": [links.tolist() for links in scene.marks],
        "side": -1 if scene.geometry.drives_left else 1,
    }


def _settings(info: dict[str, Any]) -> dict[str, str]:
    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "; ".join(f"{key}: {text(item)}" for key, item in value.items())
        if isinstance(value, float):
            return f"{value:,.7g}"
        return ", ".join(value) if isinstance(value, list) else str(value)

    hidden = ("Classes", "Computer name", "save_path_files", "path_file_feather_format")
    classes = {
        f"Class {name}": {
            key.replace("_", " "): value for key, value in item.items() if key not in hidden and value != ""
        }
        for name, item in info["Classes"].items()
    }
    return {key: text(value) for key, value in (info | classes).items() if key not in hidden and value}


def write_report(scene: Scene, info: dict[str, Any], date: str, path: str | os.PathLike[str]) -> None:
    folder, environment = files(__package__), Environment(autoescape=True, undefined=StrictUndefined)
    environment.filters["number"] = number
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.from_string(folder.joinpath("page.html").read_text("utf-8")).render(
        scene=scene,
        link_name=_link_name,
        facts=_run_facts(scene, scene.run) if scene.run else None,
        rows=scene.rows[:MOST_ROWS],
        remedy_for=remedy_for,
        titled=titled,
        unit=scene.model.time_unit,
        jam_spacing=JAM_SPACING,
        has_lengths=bool(scene.run and queue_lengths(scene.run)),
        no_queue=NO_QUEUE if scene.feasibility and not can_queue(scene.feasibility) else "",
        pairs=list(scene.feasibility.od_pairs.head(MOST_PAIRS).itertuples()) if scene.feasibility else [],
        map=None if scene.geometry.is_empty else _map_data(scene),
        settings=_settings(info),
        time_field=info["Time field"],
        date=date[:16],
        style=folder.joinpath("page.css").read_text("utf-8"),
        script=folder.joinpath("map.js").read_text("utf-8"),
    )
    with replacing(path) as scratch:
        scratch.write_text(page, "utf-8", "replace")
