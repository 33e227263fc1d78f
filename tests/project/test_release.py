"""Today's code keeps the numbers, names and flags of each release; see the folder `release`."""

import ast
import inspect
import json
import re
from decimal import Decimal
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from release import record, record_second

import bayes_gzt as gzt
from bayes_gzt.cli.arguments import build_parser

FIRST, SECOND = (
    json.loads((Path(__file__).parents[1] / "release" / f"{commit}.json").read_text("utf-8"))
    for commit in ("051ae65", "3d79d96")
)
# Relative errors: of arithmetic alone, and of what follows from where an optimiser stopped.
EXACT, OPTIMISED = 1e-7, 1e-5
# The defaults that have changed on purpose.
NEW_DEFAULTS = {
    ("gzt.Model", "correlation"): None,
    ("gzt.Model", "link"): None,
    ("model.search_covariance", "criterion"): "cv",
    ("model.sample", "target_accept"): None,
}


def differences(name, old, new, se):
    """A line for each way in which an output has changed. It may gain lines and columns."""
    if isinstance(old, str):
        for line in old.splitlines():
            if not any(same_line(line, candidate) for candidate in new.splitlines()):
                yield f"{name} lost the line {line!r}"
        return
    for column, values in old.items():
        found = new.get(column, [])
        if not values or isinstance(values[-1], str) or len(found) != len(values):
            same = found == values
        else:
            same = np.isclose(found, values, 0, tolerance(name, column, values, se), True).all()
        if not same:
            yield f"{name}, {column}:\n  was {values}\n  now {found}"


def same_line(old, new):
    """Whether the words agree, but for padding and a last decimal that rounds the other way."""
    was, now = old.split(), new.split()
    return len(was) == len(now) and all(map(same_word, was, now))


def same_word(old, new):
    if not all(re.fullmatch(r"-?\d+\.\d+(e-\d+)?", word) for word in (old, new)):
        return old == new
    was, now = Decimal(old), Decimal(new)
    return was.same_quantum(now) and abs(was - now) <= Decimal(10) ** was.as_tuple().exponent


def tolerance(name, column, values, se):
    size = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    if name in ("coef", "dask coef"):
        return OPTIMISED * np.nan_to_num(se) + 1e-9 * size  # the record has ten digits
    if name.startswith("unit/"):
        return OPTIMISED
    if name == "pareto_k":  # fitted to a few extreme weights, which magnify the mode's error
        return 10 * OPTIMISED
    if column == "pvalue" or name.endswith(" p"):  # a tail magnifies its statistic's error
        return OPTIMISED * size * (1 - 2 * np.log(size + 1e-300))
    # A value that happens to lie near zero is as accurate as its neighbours, and no more.
    relative = EXACT if name.startswith("exact/") else OPTIMISED
    return relative * np.maximum(size, np.median(size)) + 1e-12 * size.max()


def assert_unchanged(old, new):
    assert set(old) <= set(new)
    _, se = old["se"].values()
    changed = [line for name in old for line in differences(name, old[name], new[name], se)]
    assert not changed, "\n".join(changed)


@pytest.mark.parametrize("case", record.CASES)
def test_a_model_gives_the_first_releases_outputs(case):
    assert_unchanged(FIRST[case], record.compute(record.CASES[case]))


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(name, marks=[pytest.mark.slow] * bool(case.extras))
        for name, case in record_second.CASES.items()
    ],
)
def test_a_model_gives_the_second_releases_outputs(case):
    assert_unchanged(SECOND[case], record_second.compute(record_second.CASES[case]))


def test_the_comparison_sees_small_changes():
    old = FIRST["sleep"]
    _, se = old["se"].values()
    for name, factor in {"exact/score": 1 + 3e-7, "coef": 1 + 1e-6, "se": 1 + 3e-5}.items():
        *_, (column, values) = old[name].items()
        moved = old[name] | {column: [value * factor for value in values]}
        assert list(differences(name, old[name], moved, se))
    assert list(differences("summary", "x 0.125", "x 0.127", se))
    assert not list(differences("summary", "x 0.125", "A note.\nx   0.125", se))


@pytest.fixture
def owners(sleep_fit):
    """What each first word of the reference stands for. Records are got as users get them."""
    fit, model = sleep_fit, sleep_fit.model
    small = model.update(variance="~ 1").fit()
    post = model.sample(25, sampler="laplace", seed=1, progress=False)
    return {
        "gzt": [gzt],
        "model": [model],
        "result": [fit, post],
        "fit": [fit],
        "post": [post],
        "Clustered": [gzt.bayes.Clustered],
        "LikelihoodRatioTest": [gzt.lrt(small, fit)],
        "WaldTest": [fit.wald(("mean", "Days"))],
        "Search": [model.search(**record.HERE)],
        "Bootstrap": [fit.bootstrap(2, seed=1, **record.HERE)],
        "BootstrapTest": [gzt.bootstrap_lrt(small, fit, 2, seed=1, **record.HERE)],
        "Replicates": [gzt.replicate(lambda rng: 1, 2)],
        "KFold": [post.kfold(2, **record.HERE)],
    }


def released_parameters(text):
    """The parameters of a signature such as `(a, *, b=1)`, whose defaults are literals."""
    definition = ast.parse(f"def function{text}: pass")
    scope = {}
    exec(compile(definition, "api.md", "exec"), scope)
    return inspect.signature(scope["function"]).parameters


def signature_changes(entry, text, function):
    old, new = released_parameters(text), dict(inspect.signature(function).parameters)
    new.pop("self", None)
    for place, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if was.kind == was.VAR_KEYWORD:
            kept = any(parameter.kind == was.kind for parameter in new.values())
        elif was.kind == was.KEYWORD_ONLY:
            kept = now and now.kind in (now.KEYWORD_ONLY, now.POSITIONAL_OR_KEYWORD)
        else:
            kept = now and now.kind == was.kind and list(new).index(name) == place
        defaults = [NEW_DEFAULTS[entry, name]] if (entry, name) in NEW_DEFAULTS else []
        if not kept or (
            was.default is not was.empty and now.default not in [was.default, *defaults]
        ):
            yield f"{entry}: {was} became {now}"
    for name, now in new.items():
        variadic = now.kind in (now.VAR_KEYWORD, now.VAR_POSITIONAL)
        if name not in old and now.default is now.empty and not variadic:
            yield f"{entry} now requires {name}"


@pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning")
def test_every_released_name_keeps_its_parameters(owners):
    changed = []
    for line in FIRST["names"] + SECOND["names"]:
        entry, text = re.fullmatch(r"([\w.]+)(.*)", line).groups()
        first, *path = entry.split(".")
        for owner in owners[first]:
            thing = reduce(getattr, path, owner)
            assert path or type(thing).__name__ == first
            if text and entry != "gzt.bayes.gzt_inverse":  # an Op, which takes any inputs
                changed += signature_changes(entry, text, thing)
    assert not changed, "\n".join(changed)


def test_the_default_correlation_is_still_exchangeable(sleep):
    default, written = (
        gzt.Model("Reaction ~ Days", sleep, cluster="Subject", **keywords).fit().coef
        for keywords in ({}, {"correlation": "~ 1"})
    )
    assert default.equals(written)


def test_every_released_flag_parses(capsys):
    model = ["data.csv", "--formula", "y ~ x", "--cluster", "id"]
    required = {
        "demo": [],
        "fit": model,
        "sample": model,
        "search": model,
        "means": ["a.gzt"],
        "correlogram": [*model, "--by", "t"],
        "compare": ["a.gzt", "b.gzt"],
        "predict": ["a.gzt", "new.csv"],
    }
    parser = build_parser()
    for command, *flag in FIRST["flags"] + SECOND["flags"]:
        assert parser.parse_args([command, *required[command], *map(str, flag)]).command == command
    with pytest.raises(SystemExit, match="^0$"):
        parser.parse_args(["--version"])
    assert capsys.readouterr().out.strip() == gzt.__version__
