"""The policies for demand that cannot fit."""

from ..errors import InputError, choices_hint, positive

POLICIES = {"raise": None, "exceed": "max_delay", "unserved": "max_cost"}


def read_policy(policy: str, **values: float | None) -> dict[str, float]:
    """The one value that the policy needs, by name."""
    if not isinstance(policy, str) or policy not in POLICIES:
        raise InputError(f"There is no overflow policy {policy!r}. {choices_hint(policy, POLICIES)}")
    needed = POLICIES[policy]
    for name, value in values.items():
        if value is None and name == needed:
            raise InputError(f"The policy '{policy}' needs {name}, in the units of the time field.")
        if value is not None and name != needed:
            user = next(each for each, setting in POLICIES.items() if setting == name)
            raise InputError(f"The overflow policy '{policy}' does not use {name}. Choose '{user}', or leave it out.")
    return {needed: positive(values[needed], needed)} if needed else {}
