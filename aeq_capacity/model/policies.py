"""The policies for demand that cannot fit, and the period that it is for."""

from dataclasses import dataclass, field

from ..errors import InputError, SetupError, choices_hint, positive, remedy_for

POLICIES = {"raise": None, "queue": None, "exceed": "max_delay", "unserved": "max_cost"}
UNITS_AN_HOUR = {"seconds": 3600.0, "minutes": 60.0, "hours": 1.0}


@dataclass(frozen=True)
class Period:
    """The time that the demand and the limits are for. Its unit is the time field's."""

    length: float
    unit: str

    @classmethod
    def read(cls, length: float, unit: str) -> "Period":
        if not isinstance(unit, str) or unit not in UNITS_AN_HOUR:
            raise InputError(f"There is no time unit {unit!r}. {choices_hint(unit, UNITS_AN_HOUR)}")
        return cls(positive(length, "The period"), unit)

    @property
    def hours_per_unit(self) -> float:
        return 1 / UNITS_AN_HOUR[self.unit]


@dataclass(frozen=True)
class Overflow:
    policy: str = "raise"
    values: dict[str, float] = field(default_factory=dict)  # `max_delay` or `max_cost`

    def terms(self, period: Period | None) -> dict[str, float]:
        """As the solver's problem takes them."""
        if self.policy != "queue":
            return self.values
        if period is None:
            remedy = remedy_for(
                'Call set_period(), such as set_period(60, "minutes"), with the unit of the time field.',
                "Add it with the unit of the time field, such as --period 60 --time-unit minutes.",
            )
            raise SetupError(f"The policy 'queue' needs the length of the period. {remedy}")
        return {"period": period.length}


def read_policy(policy: str, **values: float | None) -> Overflow:
    if not isinstance(policy, str) or policy not in POLICIES:
        raise InputError(f"There is no overflow policy {policy!r}. {choices_hint(policy, POLICIES)}")
    needed = POLICIES[policy]
    for name, value in values.items():
        if value is None and name == needed:
            raise InputError(f"The policy '{policy}' needs {name}, in the units of the time field.")
        if value is not None and name != needed:
            user = next(each for each, setting in POLICIES.items() if setting == name)
            raise InputError(f"The overflow policy '{policy}' does not use {name}. Choose '{user}', or leave it out.")
    return Overflow(policy, {needed: positive(values[needed], needed)} if needed else {})
