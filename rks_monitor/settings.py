"""Every setting, under the one name that it has as a keyword, a YAML key and a flag."""

from __future__ import annotations

import codecs
import difflib
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from rks_monitor import limits
from rks_monitor.errors import InputError, quoted
from rks_monitor.rule_syntax import parse_rules

# A bare "m" is absent on purpose: pandas reads it as minutes, and many people as months.
_PERIOD_UNITS = {
    spelling: unit
    for unit, spellings in {
        "s": "s S sec second seconds",
        "min": "min T minute minutes",
        "h": "h H hour hours",
        "D": "D d day days",
        "W": "W w week weeks",
        "M": "M MS ME mo month months",
    }.items()
    for spelling in spellings.split()
}
_SECONDS = {"s": 1, "min": 60, "h": 3_600, "D": 86_400, "W": 604_800, "M": 2_629_746}
_LONGEST_PERIOD_OF_SEASON = {"hour": "12h", "weekday": "1D", "month": "1M"}
MAX_LOOK_BACK = 10_000  # batches or periods


def split_period(period: str) -> tuple[int, str, int]:
    """A period's count, its unit, and its length in seconds (on average, for months).

    >>> split_period("6 hours")
    (6, 'h', 21600)
    """
    match = re.fullmatch(r"\s*([1-9][0-9]{0,3})?\s*([A-Za-z]+)\s*", period)
    if match is None or match[2] not in _PERIOD_UNITS:
        raise ValueError("write a count and a unit, such as 15min, 6h, 1D, 1W or 1M (a month)")
    count, unit = int(match[1] or 1), _PERIOD_UNITS[match[2]]
    return count, unit, count * _SECONDS[unit]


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
Metric = Literal[
    "accuracy",
    "balanced_accuracy",
    "f1",
    "precision",
    "recall",
    "roc_auc",
    "log_loss",
    "mae",
    "rmse",
]
_METRIC_ALIASES = {
    "mean_absolute_error": "mae",
    "root_mean_squared_error": "rmse",
    "auc": "roc_auc",
}


class ComparisonSettings(BaseModel):
    """How two tables are read and tested."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    columns: Names | None = Field(None, description="The columns to test; by default all.")
    exclude: Names = Field((), description="Columns to leave out.")
    private: Names = Field((), description="Columns whose values are never stored or shown.")
    categorical: Names = Field((), description="Columns to treat as categories.")
    numeric: Names = Field((), description="Columns to treat as numbers.")
    missing_values: Annotated[tuple[int | float | str, ...], BeforeValidator(_listed)] = Field(
        (), description="Values that stand for a missing value, such as -200."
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
    device: Annotated[str, BeforeValidator(str)] = Field(
        "cpu", description="The torch device that runs the test."
    )

    @field_validator("degrees")
    @classmethod
    def _distinct_and_sorted(cls, degrees: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted(set(degrees)))

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            if encoding is not None:
                "".encode(codecs.lookup(encoding).name)
        except (LookupError, ValueError):
            raise ValueError("name a text encoding, such as utf-8, utf-16 or cp1252") from None
        return encoding

    @field_validator("device")
    @classmethod
    def _device_syntax(cls, device: str) -> str:
        if not re.fullmatch(r"(cpu|cuda|mps|xpu)(:[0-9]+)?", device):
            raise ValueError("use cpu, cuda, cuda:1, mps or xpu")
        return device

    @model_validator(mode="after")
    def _columns_agree(self) -> Self:
        if both := [name for name in self.categorical if name in self.numeric]:
            raise ValueError(f"Both 'categorical' and 'numeric' name {quoted(both)}. Choose one")
        for setting in ("numeric", "time_column", "label"):  # these need the values themselves
            if both := sorted({*self.private} & {*(_listed(getattr(self, setting, None)) or ())}):
                raise ValueError(f"Both 'private' and {setting!r} name {quoted(both)}. Choose one")
        if self.columns is not None and not set(self.columns) - set(self.exclude):
            raise ValueError("Setting 'columns' leaves nothing to test. Name a column, or unset it")
        return self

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
    timezone: str | None = Field(
        None, description="Where periods and seasons are cut; by default the reference's zone."
    )
    key: Names = Field((), description="The columns that identify a row, or a snapshot's entity.")
    segments: Names = Field((), description="Columns whose categories are each tested too.")
    persistence: tuple[int, int] = Field((1, 1), description="Alarm when k of the last n drift.")
    cooldown: int = Field(
        0, ge=0, le=MAX_LOOK_BACK, description="Batches after a notice in which none is sent."
    )
    notify_on: Literal["alarm", "incident"] = Field(
        "alarm", description="'incident': notify only when a batch opens one."
    )
    mute: Names = Field((), description="Columns that are reported and never alarm.")
    send_keys: bool = Field(False, description="Whether sinks get the keys of faulty rows.")
    rules: dict[str, dict[str, Any]] | None = Field(
        None, description="What each row must keep, as in {price: {min: 0}}."
    )

    rolling: int | None = Field(
        None, ge=1, le=MAX_LOOK_BACK, description="Use the last n periods, or batches."
    )
    season: Literal["weekday", "hour", "month"] | None = Field(
        None, description="Compare a batch with periods of the same weekday, hour or month."
    )

    label: Name | None = Field(None, description="The column of true outcomes. It is not tested.")
    metric: Metric | None = Field(None, description="How predictions are scored against labels.")
    min_impact: float = Field(
        0, ge=0, le=1, description="An alarm that alters fewer predictions does not notify."
    )

    @model_validator(mode="before")
    @classmethod
    def _readable_rules(cls, values: Any) -> Any:
        """Not by the field's own validator, whose error would quote what may be private."""
        has_rules = isinstance(values, dict) and "rules" in values
        return {**values, "rules": parse_rules(values["rules"])} if has_rules else values

    @field_validator("metric", mode="before")
    @classmethod
    def _short_name(cls, metric: Any) -> Any:
        return _METRIC_ALIASES.get(metric, metric) if isinstance(metric, str) else metric

    @field_validator("period")
    @classmethod
    def _readable_period(cls, period: str | None) -> str | None:
        if period is not None:
            split_period(period)
        return period

    @field_validator("timezone", mode="before")
    @classmethod
    def _known_zone(cls, zone: Any) -> str | None:
        name = None if zone is None else str(zone)
        if name is not None and not re.fullmatch(r"(UTC)?[+-](0\d|1[0-4]):[0-5]\d", name):
            try:
                ZoneInfo(name)
            except (KeyError, ValueError, OSError):
                raise ValueError("name a zone, such as Europe/Berlin, UTC or +05:30") from None
        return name

    @field_validator("persistence", mode="before")
    @classmethod
    def _a_pair(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise ValueError("give two numbers, such as (2, 3) for 2 of the last 3 batches")
        return value

    @field_validator("persistence")
    @classmethod
    def _k_of_n(cls, persistence: tuple[int, int]) -> tuple[int, int]:
        if not 1 <= persistence[0] <= persistence[1] <= MAX_LOOK_BACK:
            raise ValueError(f"for k of the last n, it needs 1 <= k <= n <= {MAX_LOOK_BACK:,}")
        return persistence

    @model_validator(mode="after")
    def _times_agree(self) -> Self:
        for name in ("period", "season"):
            if getattr(self, name) is not None and self.time_column is None:
                raise ValueError(f"Setting {name!r} needs 'time_column'. Name the column of times")
        if self.period is not None and self.season is not None:
            longest = _LONGEST_PERIOD_OF_SEASON[self.season]
            if split_period(self.period)[2] > split_period(longest)[2]:
                raise ValueError(
                    f"Season {self.season!r} needs a 'period' of at most {longest}. "
                    "Shorten the period, or choose another season"
                )
        return self

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A saved pipeline lacks the settings that were added since, and takes their defaults."""
        defaults = {name: field.default for name, field in type(self).model_fields.items()}
        super().__setstate__({**state, "__dict__": defaults | state["__dict__"]})

    def structural_columns(self) -> tuple[str, ...]:
        own = (name for name in (self.time_column, self.label) if name is not None)
        return (*super().structural_columns(), *own)
