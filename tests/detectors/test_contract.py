"""What every detector promises. A new one needs an example here, and gets every test."""

import ast
import inspect
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import DAILY, days, each_day
from rks_monitor import Monitor
from rks_monitor.detectors import DETECTORS
from rks_monitor.faults import Fault

PERIODS = {**DAILY, "rolling": 30}
BATCHES = {"time_column": "when", "n_permutations": 199}
HOSTILE = "<b>{0}%s'"
TABLE = days(np.random.default_rng(0), 31, rows=60, variation=0).rename(columns={"price": HOSTILE})
TABLE["due"] = TABLE["when"] + pd.Timedelta(days=2)


def scaled(day):
    return day.assign(**{HOSTILE: day[HOSTILE] * 100})


# For each detector: settings, a fault that it must find, and the column that it must name.
EXAMPLES = {
    "schema": (PERIODS, lambda day: day.drop(columns=HOSTILE), HOSTILE),
    "rules": (
        {**PERIODS, "rules": {HOSTILE: {"min": 0, "unique": True}, "a": {"max": 9}}},
        lambda day: day.assign(**{HOSTILE: -day[HOSTILE]}),
        HOSTILE,
    ),
    "freshness": (PERIODS, lambda day: day.assign(when=day["when"].mask(day["a"] > 0.5)), "when"),
    "volume": (PERIODS, lambda day: day.head(3), None),
    "repeats": (
        PERIODS,
        lambda day: TABLE[TABLE["when"] == TABLE["when"].min()].assign(when=day["when"].iloc[0]),
        None,
    ),
    "other_dates": (PERIODS, lambda day: day.assign(due=pd.Timestamp("2020-01-01")), "due"),
    "two_sample": (BATCHES, scaled, HOSTILE),
    "history": (PERIODS, scaled, HOSTILE),
}
ODD = {
    "ordinary": lambda day: day,
    "no rows": lambda day: day.head(0),
    "one row": lambda day: day.head(1),
    "only times": lambda day: day[["when"]],
    "all missing": lambda day: day.assign(a=np.nan, kind=None),
    "infinite": lambda day: day.assign(a=np.inf, b=1e308),
    "text for numbers": lambda day: day.assign(a="x"),
}
each_detector = pytest.mark.parametrize("name", DETECTORS)


def case_of(settings, change, **more):
    """What a real check gives the detectors."""
    *past, day = each_day(TABLE)
    monitor, cases = Monitor("m", degrees=1, **settings | more), []
    monitor.set_reference(pd.concat(past))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(DETECTORS, "witness", lambda case: cases.append(case) or ())
        monitor.check(change(day), at=day["when"].iloc[0])
    return cases[0]


def detect(name, case):
    return list(DETECTORS[name](replace(case, _shared={})))


@pytest.fixture(scope="module")
def odd_cases():
    kinds = (PERIODS, BATCHES)
    return [(what, case_of(kind, change)) for kind in kinds for what, change in ODD.items()]


@each_detector
def test_it_finds_its_fault_whatever_the_policy_will_make_of_it(name):
    settings, fault, column = EXAMPLES[name]
    found = detect(name, case_of(settings, fault))
    assert column in [anomaly.column for anomaly in found]
    policy = {"persistence": (3, 3), "cooldown": 5, "notify_on": "incident", "min_effect": 2}
    under_policy = detect(name, case_of(settings, fault, mute=[column] * bool(column), **policy))
    if name != "two_sample":  # against a fixed reference a muted column has nothing to teach
        assert {one.key for one in found} == {one.key for one in under_policy}
    for anomaly in found + under_policy:
        assert not anomaly.muted
        assert not anomaly.postponed


@each_detector
def test_any_batch_gives_whole_anomalies_and_the_same_ones_twice(name, odd_cases):
    settings, fault, _ = EXAMPLES[name]
    for what, case in [*odd_cases, ("its own", case_of(settings, fault))]:
        rows = case.batch.frame.copy()
        found = detect(name, case)
        assert found == detect(name, case), what
        pd.testing.assert_frame_equal(case.batch.frame, rows)
        assert what != "ordinary" or found == []
        for anomaly in found:
            assert anomaly.column in (None, *case.batch.schema.order)
            assert all((anomaly.summary, anomaly.change, anomaly.effect_upper >= 0))
            assert anomaly.sentence.endswith(".") == anomaly.outright
            assert Fault(**json.loads(json.dumps(anomaly.to_dict()))).key == anomaly.key


@each_detector
def test_it_reads_no_setting_of_the_policy(name):
    source = inspect.getsource(inspect.getmodule(DETECTORS[name]))
    read = {node.attr for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute)}
    assert not read & {"mute", "persistence", "cooldown", "notify_on", "min_impact", "store"}
