"""Searching for a covariance in stages: whole textbook models, then one change at a time.

The trials decide which changes are kept: `Trials` by AIC or BIC, and `CheckedTrials` by left-out
clusters.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from ...core import subsample
from ...core.arrays import Ints
from ...design.design import Design
from ...estimation import existence
from ...runtime.errors import choose, counted
from ...runtime.executors import Resources
from ...runtime.progress import progress_bar
from . import variables
from .confirmation import FEWEST_CLUSTERS, CheckedTrials
from .menu import Menu
from .recipes import Arguments, Kind, Recipe, Slot, Writer, moved
from .term_search import Ranking, least_of
from .trials import Setting, Trials, most_effects

type Standard = Literal["cv", "aic", "bic"]

_STAGES: dict[str, tuple[Kind, ...]] = {
    "variance": ("variance",),
    "structure": ("structure", "option"),
    "random terms": ("effect", "random"),
}
_MOST_ROUNDS = 3
_MOST_PAIR_TERMS = 3
# A smaller gain in the criterion is the optimiser's error, or one model written in two ways.
_LEAST_GAIN = 1e-3
# An addition that has lost this much is not tried again.
_HOPELESS = 1.5
# The best models of a sample, which are then fitted to all the rows.
_FINALISTS = 4
# Above twice this many rows, models are screened on a sample of clusters with about this many.
_SAMPLE_ROWS = 5_000
_FEWEST_SAMPLED = 50

_SHARED_EFFECTS = (
    "Those would share the effects of the random terms that span clusters, so BIC took the place "
    "of cross-validation. Every model keeps those terms."
)


def _improved(trials: Trials, write: Writer, menu: Menu, current: Recipe) -> Recipe:
    """Make the best change of each stage in turn, for as long as any gains."""

    def score(recipe: Recipe) -> float:
        return trials.score(write(recipe))

    losses: dict[tuple[Slot, str], float] = {}
    for _ in range(_MOST_ROUNDS):
        before = current
        for stage, kinds in _STAGES.items():
            moves = [m for m in menu.moves(kinds) if not m[1] or losses.get(m, 0) < _HOPELESS]
            while moves:
                options = {move: moved(current, *move) for move in moves}
                models = [write(recipe) for recipes in options.values() for recipe in recipes]
                trials.run_changes(stage, trials.affordable(models), write(current))
                best = {move: min(recipes, key=score) for move, recipes in options.items()}
                losses |= {move: score(recipe) - score(current) for move, recipe in best.items()}
                # The other changes that gained may gain again, on top of the best one.
                moves = [move for move in moves if losses[move] < -_LEAST_GAIN]
                ranked = sorted(moves, key=lambda move: round(losses[move], 5))
                leaders = [write(best[move]) for move in ranked]
                accepted = trials.accepted(leaders, write(current))
                if accepted is None:
                    break
                chosen = ranked[leaders.index(accepted)]
                current = best[chosen]
                moves = [m for m in moves if m[0] != chosen[0]]
        if current is before:
            break
    return current


def _add_pair_terms(trials: Trials, write: Writer, menu: Menu, current: Recipe) -> Recipe:
    """Add pair terms while they gain. They are slow to fit, so score tests say which to try."""
    moves = list(menu.moves(("pair",)))
    for _ in range(_MOST_PAIR_TERMS):
        here = write(current)
        options = {write(recipe): recipe for move in moves for recipe in moved(current, *move)}
        trials.run_likeliest("pair terms", trials.affordable(options), here)
        gaining = [m for m in options if trials.score(m) <= trials.score(here) - _LEAST_GAIN]
        best = trials.accepted(sorted(gaining, key=trials.score), here)
        if best is None:
            break
        current = options[best]
        moves = [(slot, text) for slot, text in moves if text and not current.get(slot)]
    return current


def _explore(trials: Trials, write: Writer, menu: Menu, original: Recipe) -> list[Arguments]:
    """Run every stage. Returns the best models, and the best textbook one."""
    textbook = [write(recipe) for recipe in menu.textbook]
    trials.run_textbook(textbook, write(original))
    trials.run("textbook models", trials.affordable(map(write, menu.others)))
    if trials.fits:
        starts = [*menu.textbook, original, *menu.others]
        start = min(starts, key=lambda recipe: round(trials.score(write(recipe)), 5))
        _add_pair_terms(trials, write, menu, _improved(trials, write, menu, start))
    return [*trials.ranked()[:_FINALISTS], min(textbook, key=trials.score)]


def _explore_checked(
    trials: CheckedTrials, write: Writer, menu: Menu, original: Recipe
) -> list[Arguments]:
    """Go from the best textbook model by confirmed changes. Returns the end, and that model."""

    def score(recipe: Recipe) -> float:
        return round(trials.score(write(recipe)), 3)

    textbook = [*menu.textbook, *menu.plain]
    trials.run_textbook(list(map(write, textbook)), write(original))
    current = min(textbook, key=score)
    baseline = write(current)
    if baseline not in trials.fits:
        return []
    if not trials.begin(baseline):
        return [write(min([current, original], key=score))]
    # The user's model was not picked from many, so it needs no margin.
    if score(original) < score(current) and trials.confirms(write(original), baseline, errors=0):
        current = original
    current = _add_pair_terms(trials, write, menu, _improved(trials, write, menu, current))
    return [write(current), baseline]


def _table(trials: Trials, ranked: list[Arguments]) -> pd.DataFrame:
    table = pd.DataFrame([model._asdict() | trials.fits[model].figures for model in ranked])
    behind = table[trials.setting.criterion] - trials.score(ranked[0])
    table["delta"] = behind.mask((behind < 0) & (behind > -_LEAST_GAIN), 0)
    table["boundary"] = [len(trials.fits[model].boundary) > 0 for model in ranked]
    return table


def _recommendation(
    screen: CheckedTrials, final: Trials, best: Arguments, menu: Menu
) -> tuple[pd.DataFrame, str]:
    """The table with the recommended model first, and the reason for it."""
    ranked = list(dict.fromkeys([best, *final.ranked()]))
    table = _table(final, ranked)
    table[["gain", "gain_se"]] = [screen.gain(model, screen.baseline) for model in ranked]
    sentences = [screen.why(best, ranked, int((table["delta"] < 0).sum()))]
    if screen is not final:
        sentences.append(f"The choice was made on a sample of {len(screen.rows):,} rows.")
    sentences += [
        f"The levels of {x.text} were offered no variance or correlation of their own: one has "
        f"only {counted(x.fewest_clusters, 'cluster')}, and each needs {FEWEST_CLUSTERS}."
        for x in menu.thin
    ]
    return table, " ".join(sentences)


def _ranking(screen: Trials, final: Trials, finalists: list[Arguments], menu: Menu) -> Ranking:
    """The result. `screen` has the trials on a sample, or is `final` if there was none."""
    screened = f"It was not among the best on a sample of {len(screen.rows):,} rows."
    reasons = dict.fromkeys(screen.ranked(), screened) | screen.left_out | final.left_out
    rows = [(*model, reason) for model, reason in reasons.items() if model not in final.fits]
    left_out = pd.DataFrame(rows, columns=[*Arguments._fields, "reason"])
    if not final.fits:
        commonest = Counter(left_out["reason"]).most_common(1)[0][0]
        raise ValueError(f"None of the {len(left_out)} models could be used. {commonest}")
    usable = [model for model in finalists if model in final.fits]
    if isinstance(screen, CheckedTrials) and usable:
        table, reason = _recommendation(screen, final, usable[0], menu)
    else:
        table = _table(final, final.ranked())
        reason = least_of(final.setting.criterion, len(table))
    best = {name: str(table.at[0, name]) for name in Arguments._fields}
    return Ranking(best, table, "staged" if screen is final else "screened", left_out, reason)


def _sample_of(design: Design) -> Ints | None:
    """The positions in the frame of a fixed sample of whole clusters; None if all are needed."""
    rows = design.selection
    sizes = np.bincount(rows.cluster)
    order = subsample.shuffled(len(sizes))
    chosen = subsample.affordable(order, _FEWEST_SAMPLED, (sizes, _SAMPLE_ROWS - 1))
    if 2 * len(chosen) > len(sizes):
        return None
    return rows.positions[np.isin(rows.cluster, chosen)]


def search(
    design: Design,
    data: pd.DataFrame,
    time: str | None,
    slopes: str | Sequence[str],
    criterion: Standard,
    reml: bool,
    resources: Resources,
) -> Ranking:
    """See `Model.search_covariance`. `data` is the whole frame that the design was made from."""
    choose("criterion", criterion, ("cv", "aic", "bic"))
    existence.check_response(design)
    if not isinstance(slopes, Iterable):
        raise TypeError(f'slopes takes names of columns, such as ["x"], not {slopes!r}.')
    slopes = [x for x in ([slopes] if isinstance(slopes, str) else slopes) if x != time]
    write = Writer.of(design)
    clock = None if time is None else variables.time_of(design, data, time)
    varying = [variables.named(design, data, name, "slopes") for name in slopes]
    named = slopes if time is None else [time, *slopes]
    covariates = variables.covariates_of(design, named)
    fewest = FEWEST_CLUSTERS if criterion == "cv" else 0
    effects = most_effects(design)
    menu = Menu(write.group, len(design.ids), clock, varying, covariates, fewest, bool(effects))
    unchecked = criterion == "cv" and design.likelihood.spans
    criterion = "bic" if unchecked else criterion
    if not design.likelihood.family.has_dispersion:
        menu.exclude("variance")
    original = write.recipe_of(design, menu.choices)
    menu.include(original)

    spec = design.changed({})
    if time is not None and (order := design.order_of(data, time, is_time=True)):
        spec = replace(spec, orders={**spec.orders, time: order})  # workers lack the evidence
    used = data.loc[:, data.columns.isin([*design.data, *named])]
    # How many models there will be is not known; one round of changes is a fair guess.
    guess = len(menu.textbook) + len(menu.others) + sum(map(len, menu.choices.values())) * 2
    with progress_bar(desc="models", total=guess, disable=not resources.progress) as bar:
        setting = Setting(spec, used, "aic" if criterion == "cv" else criterion, reml, effects)
        kind = CheckedTrials if criterion == "cv" else Trials
        screen = final = kind(setting, used.iloc[design.selection.positions], resources, bar)
        sample = _sample_of(design)
        if sample is not None:
            rows = used.iloc[sample]
            screen = kind(setting._replace(data=rows), rows, resources, bar)
        if isinstance(screen, CheckedTrials):
            finalists = _explore_checked(screen, write, menu, original)
        else:
            finalists = _explore(screen, write, menu, original)
        if screen is not final:
            final.run("all rows", [*finalists, write(original)])
        bar.total = bar.n
    ranking = _ranking(screen, final, finalists, menu)
    return ranking._replace(reason=f"{ranking.reason} {_SHARED_EFFECTS}") if unchecked else ranking
