"""Every setting, under the one name that it has as a keyword, a YAML key and a flag."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from rks_monitor import limits
from rks_monitor.errors import InputError


def _listed(value: Any) -> Any:
    """Let one value stand for a list of one, and an array or an index for a list."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return (value,) if isinstance(value, str | int | float) else value


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) else value


Name = Annotated[str, BeforeValidator(_text)]
Names = Annotated[tuple[Name, ...], BeforeValidator(_listed)]
Degree = Annotated[int, Field(ge=0, le=limits.MAX_DEGREE)]
Aggregate = Literal["min", "fisher", "bonferroni", "average"]
Solver = Literal["batched", "paper", "paper-nolog"]


class ComparisonSettings(BaseModel):
    """How two tables are read and tested."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    columns: Names | None = Field(None, description="The columns to test; by default all.")
    exclude: Names = Field((), description="Columns to leave out.")
    categorical: Names = Field((), description="Columns to treat as categories.")
    numeric: Names = Field((), description="Columns to treat as numbers.")
    missing_values: Annotated[tuple[int | float | str, ...], BeforeValidator(_listed)] = Field(
        (), description="Values that stand for a gap, such as -200."
    )

    separator: str | None = Field(None, min_length=1, description="Between a text file's cells.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    encoding: str | None = Field(None, description="A text file's encoding, such as cp1252.")
    header: bool | None = Field(None, description="Whether a file has a row of column names.")
    dayfirst: bool | None = Field(None, description="Whether 01/02/2024 is the first of February.")

    degrees: Annotated[tuple[Degree, ...], BeforeValidator(_listed)] = Field(
        (0, 1, 2, 3), min_length=1, description="The RKS degrees to aggregate."
    )
    n_permutations: int = Field(
        999, ge=1, le=limits.MAX_PERMUTATIONS, description="The smallest p-value is 1 / (this + 1)."
    )
    aggregate: Aggregate = Field("min", description="How the statistics' p-values become one.")
    method: Literal["full", "paper"] = Field("full", description="'paper': the RKS degrees alone.")
    solver: Solver = Field("batched", description="'paper': the paper's Algorithm 1, far slower.")
    groups: Name | None = Field(None, description="A column whose rows are permuted together.")
    max_rows: int = Field(
        5000, ge=2, le=limits.MAX_SAMPLED_ROWS, description="Rows a side that are permuted."
    )
    seed: int = Field(0, ge=0, lt=2**63, description="One seed gives one result.")
    device: str = Field("cpu", description="The torch device that runs the test.")

    @field_validator("degrees")
    @classmethod
    def _distinct_and_sorted(cls, degrees: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted(set(degrees)))

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate users' settings, reporting every bad one in a single `InputError`."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            problems = dict.fromkeys(cls._explain(problem) for problem in error.errors())
            raise InputError(" ".join(problems)) from None

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        message = str(problem["msg"]).removeprefix("Value error, ").rstrip(".")
        if not problem["loc"]:
            return f"{message}."
        name = str(problem["loc"][0])
        if name in cls.model_fields:
            message = message.replace("Input should", "it should")
            return f"Setting {name!r} cannot be {problem['input']!r:.80}: {message}."
        if name in MonitorSettings.model_fields:
            return f"Setting {name!r} belongs to a Monitor. Use one, or remove the setting."
        if close := difflib.get_close_matches(name, cls.model_fields, n=1):
            return f"There is no setting {name!r}. Did you mean {close[0]!r}?"
        return f"There is no setting {name!r}. Choose from: {', '.join(cls.model_fields)}."

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain JSON values."""
        return self.model_dump(mode="json")

    def structural_columns(self) -> tuple[str, ...]:
        """Columns that organise the rows, and so are not tested unless `columns` names them."""
        return () if self.groups is None else (self.groups,)


class MonitorSettings(ComparisonSettings):
    """The same, and how a monitor gets from drift to an alarm."""

    alpha: float = Field(0.01, gt=0, lt=1, description="The false-alarm rate to allow.")
    min_effect: float = Field(
        0.05, ge=0, description="Drift plainly smaller than this is no alarm."
    )
    time_column: Name | None = Field(None, description="The column that holds each row's time.")
    period: str | None = Field(None, description="The time that a batch covers, such as 1D.")
    segments: Names = Field((), description="Columns whose levels are each tested too.")
    persistence: tuple[int, int] = Field((1, 1), description="Alarm when k of the last n drift.")
    cooldown: int = Field(0, ge=0, description="Batches after a notice in which none is sent.")
    mute: Names = Field((), description="Columns that are reported and never alarm.")

    rolling: int | None = Field(None, ge=1, description="Use the last n periods, or batches.")
    season: Literal["weekday", "hour", "month"] | None = Field(
        None, description="Compare a batch with periods of the same weekday, hour or month."
    )

    def structural_columns(self) -> tuple[str, ...]:
        times = () if self.time_column is None else (self.time_column,)
        return super().structural_columns() + times
