"""The settings of a run in a project, from `parameters.yml`, the command line, or both."""

import numbers
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, get_args, get_origin

import yaml

from ..errors import InputError, choices_hint
from ..host.stock import STOCK_ALGORITHMS

FUNCTION = "capacity_assignment"
SETTINGS_FORMAT = 1
NO_FILE = "none"  # for `turn_restrictions`: not even the project's own
KINDS = {
    str: "text",
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "a mapping",
}


def converted(value: Any, annotation: Any, where: str) -> Any:
    """Stored settings come as text, and a script may give a name like 2030 as a number."""
    kind = next(
        get_origin(each) or each for each in (annotation, *get_args(annotation)) if (get_origin(each) or each) in KINDS
    )
    if kind is list and isinstance(value, str):
        value = [value]
    if kind is bool and isinstance(value, str):
        value = yaml.SafeLoader.bool_values.get(value.lower(), value)
    if kind in (str, float, int) and isinstance(value, str | numbers.Real) and not isinstance(value, bool):
        try:
            value = kind(str(value))
        except ValueError:
            value = str(value)
    if type(value) is not kind:
        raise InputError(f"{where} is {value!r}. It must be {KINDS[kind]}.")
    return value


@dataclass(frozen=True)
class _Checked:
    @classmethod
    def read(cls, given: Any, where: str) -> Self:
        """An empty value means the default."""
        known = {item.name: item.type for item in fields(cls)}
        if not isinstance(given, dict):
            raise InputError(f"Expected lines of `name: value` for {where}, but found {given!r}.")
        for name in given.keys() - known.keys():
            raise InputError(f"There is no setting '{name}' for {where}. {choices_hint(name, known)}")
        values = {name: value for name, value in given.items() if value is not None}
        return cls(
            **{
                name: converted(value, known[name], f"The setting '{name}' for {where}")
                for name, value in values.items()
            }
        )


@dataclass(frozen=True)
class ClassSettings(_Checked):
    name: str = "car"
    matrix: str | None = None
    matrix_cores: list[str] | None = None
    matrix_lookup: str | None = None
    mode: str = "c"
    pce: float = 1.0
    value_of_time: float = 1.0
    fixed_cost: str | None = None
    fixed_cost_multiplier: float = 1.0


@dataclass(frozen=True)
class RunSettings(_Checked):
    """docs/commands.md describes each."""

    format_version: int = SETTINGS_FORMAT
    matrix: str | None = None
    matrix_cores: list[str] | None = None
    matrix_lookup: str | None = None
    mode: str = "c"
    classes: list[dict[str, Any]] = field(default_factory=list)
    limits: str | None = None
    factor: float = 1.0
    signals: str | None = None
    signal_factor: float = 1.0
    signal_delay: bool = False
    turn_restrictions: str | None = None
    allow_uturns: bool = False
    turn_limits: str | None = None
    turn_factor: float = 1.0
    name: str | None = None
    time_field: str | None = None
    capacity_field: str = "capacity"
    vdf: str = "bpr"
    vdf_parameters: dict[str, Any] = field(default_factory=dict)
    block_centroids: bool | None = None
    skims: list[str] | None = None
    algorithm: str = "dpf"
    gap: float | None = None
    max_iter: int | None = None
    overflow: str = "raise"
    max_delay: float | None = None
    max_cost: float | None = None
    period: float | None = None
    time_unit: str | None = None
    cores: int | None = None
    compare: bool = True
    baseline: str | None = None
    demand_factor: float = 1.0
    close: list[str] | None = None

    @classmethod
    def read(cls, given: Any, where: str = FUNCTION) -> Self:
        version = given.get("format_version") if isinstance(given, dict) else None
        if str(version).isdecimal() and int(str(version)) > SETTINGS_FORMAT:
            raise InputError(
                f"The settings for {where} have format {version}, from a later release. Upgrade aeq_capacity."
            )
        return super().read(given, where)

    def validate(self) -> None:
        """Refuse settings that would do nothing. Stored ones are checked only once flags have joined them."""
        if self.factor != 1 and not self.limits:
            raise InputError("--factor multiplies --limits, and none are given. For signals, use --signal-factor.")
        if self.signal_factor != 1 and not self.signals:
            raise InputError("--signal-factor multiplies --signals, and none are given. For limits, use --factor.")
        if self.signal_delay and not self.signals:
            raise InputError("--signal-delay adds the delay of --signals, and none are given. Name their timings.")
        if self.turn_factor != 1 and not self.turn_limits:
            raise InputError("--turn-factor multiplies --turn-limits, and none are given. For links, use --factor.")
        if self.time_unit and self.period is None:
            raise InputError("--time-unit is the unit of --period, and none is given. Add it, such as --period 60.")
        if self.gap is not None and not 0 < self.gap < 1:
            raise InputError(f"The gap is {self.gap:g}. Give a small positive number, such as 1e-4.")
        if self.algorithm.lower() in STOCK_ALGORITHMS and (self.limits or self.signals or self.turn_limits):
            raise InputError(f"AequilibraE's '{self.algorithm}' cannot hold limits. Choose the algorithm dpf.")

    def traffic_classes(self) -> list[ClassSettings]:
        if self.classes and self.matrix:
            raise InputError("Both `matrix` and `classes` are set. Keep one: each class names its own matrix.")
        if not self.classes:
            single = {name: getattr(self, name) for name in ("matrix", "matrix_cores", "matrix_lookup", "mode")}
            return [ClassSettings(**single)]
        classes = [ClassSettings.read(item, f"class {number}") for number, item in enumerate(self.classes, 1)]
        return [replace(item, matrix_lookup=item.matrix_lookup or self.matrix_lookup) for item in classes]
