"""A batch's record in its project, from which it resumes. A variant's row and its links are saved as one."""

import hashlib
from dataclasses import asdict, fields, is_dataclass, replace
from datetime import datetime
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
from aequilibrae import Project
from scipy.sparse import issparse

from ..errors import InputError
from ..host import database
from ..model.definition import Model
from .changes import Change
from .digest import STUDY, read_totals
from .jobs import ERROR, OK, Outcome

PROCEDURE, BATCH_FORMAT = "traffic assignment batch", 1
BASE = "base"


def fingerprint(value: object) -> str:
    """The same for equal values, in any process and on any system. A pickle is not."""
    found = hashlib.sha256()

    def add(item: Any) -> None:
        if is_dataclass(item):
            item = {each.name: getattr(item, each.name) for each in fields(item)}
        if issparse(item):
            item = [item.indptr, item.indices, item.data]
        if isinstance(item, dict):  # so that a later release may add a field that is None by default
            item = [(key, each) for key, each in sorted(item.items()) if each is not None]
        if isinstance(item, list | tuple):
            for each in item:
                add(each)
        elif isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
            found.update(np.where(np.isnan(item), np.nan, item.astype(float)).astype("<f8").tobytes())
        else:
            found.update(str(item.tolist() if isinstance(item, np.ndarray) else item).encode())
        found.update(b";")

    add(value)
    return found.hexdigest()[:32]


def _of_model(model: Model) -> str:
    """Leaves out what cannot change a result. The problem has all that the junctions do to it."""
    return fingerprint(replace(model, cores=0, limit_source=None, street_names=None, junctions=None))


class Ledger:
    """The table `name` has a row for each variant that is done, and `<name>_<variant>` has that variant's links."""

    def __init__(self, project: Project, name: str, model: Model, changes: list[Change]) -> None:
        """Refuses a name that is taken, or whose saved variants are not these. It writes nothing."""
        self.project, self.name, self.model = project, name, _of_model(model)
        self.prints = {change.name: fingerprint(change) for change in changes}
        self.done: dict[str, Outcome] = {}
        self.is_new = True
        saved = database.read_table(project, name)
        if saved is not None and saved.record.procedure == PROCEDURE:
            self.name = saved.name
            self._resume(saved)
        with database.transaction(project) as connection:
            wanted = [change.name for change in changes if change.name not in self.done]
            for table in [name, self.table_of(BASE)] * self.is_new + [self.table_of(each) for each in wanted]:
                database.refuse_name(connection, table)

    def table_of(self, variant: str) -> str:
        return f"{self.name}_{variant}"

    def _resume(self, saved: database.Table) -> None:
        batch: Any = saved.report["batch"]
        if batch["format_version"] > BATCH_FORMAT:
            raise InputError(f"The batch '{self.name}' was saved by a later release. Upgrade aeq_capacity.")
        if batch["model"] != self.model:
            raise InputError(
                f"The batch '{self.name}' was begun with another network, demand or settings, so its results cannot be "
                "mixed with new ones. Start a new batch with --name."
            )
        self.is_new = False
        names = {name.casefold(): name for name in self.prints}
        for row in saved.rows.to_dict("records"):
            if (name := names.get(row["variant"].casefold())) is None or row["status"] == ERROR:
                continue
            if row["fingerprint"] != self.prints[name]:
                raise InputError(
                    f"The variant '{name}' has changed since the batch '{self.name}' saved it. Give it a new name, or "
                    "start a new batch with --name."
                )
            self.done[name] = Outcome(name, row["status"], row["message"], read_totals(row), shortfall=row["shortfall"])

    def _record(self, procedure: str, description: str) -> database.Record:
        return database.Record(procedure, uuid4().hex, str(datetime.today()), description)

    def _row(self, outcome: Outcome) -> dict[str, object]:
        texts = {"variant": outcome.name, "status": outcome.status, "message": outcome.message}
        return (
            texts
            | asdict(outcome.totals)
            | {"shortfall": outcome.shortfall, "fingerprint": self.prints.get(outcome.name, "")}
        )

    def _links(self, outcome: Outcome, setup: dict[str, Any], description: str) -> database.Table:
        report = {"setup": setup, "check": {"ok": outcome.status == OK}, STUDY: outcome.study}
        record = self._record("traffic assignment", description)
        return database.Table(self.table_of(outcome.name), outcome.links, record, report)

    def begin(self, base: Outcome, setup: dict[str, Any]) -> None:
        if self.is_new:
            rows = pd.DataFrame([self._row(Outcome(BASE, base.status, "", base.totals))])
            report = {"batch": {"format_version": BATCH_FORMAT, "model": self.model}, "setup": setup}
            own = database.Table(self.name, rows, self._record(PROCEDURE, "The variants that are done"), report)
            with database.transaction(self.project) as connection:
                for table in (own, self._links(base, setup, f"The base of the batch {self.name}")):
                    database.write_table(connection, self.project, table)

    def add(self, outcome: Outcome, setup: dict[str, Any], description: str) -> None:
        with database.transaction(self.project) as connection:
            database.put_row(connection, self.name, "variant", self._row(outcome))
            if outcome.links is not None:
                table = self._links(outcome, setup | {"Variant": description}, description)
                database.write_table(connection, self.project, table)
        self.done[outcome.name] = replace(outcome, links=None, study=None)
