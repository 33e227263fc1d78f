"""Searching for a covariance in stages: whole textbook models, then one change at a time."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...core import subsample
from ...core.arrays import Ints
from ...design.design import Design
from ...estimation import existence
from ...runtime.errors import choose
from ...runtime.executors import Resources
from ...runtime.progress import progress_bar
from . import variables
from .menu import Menu
from .recipes import Arguments, Kind, Recipe, Slot, Writer, moved
from .term_search import Criterion, Ranking
from .trials import Setting, Trials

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
                trials.run(stage, trials.affordable(models))
                best = {move: min(recipes, key=score) for move, recipes in options.items()}
                losses |= {move: score(recipe) - score(current) for move, recipe in best.items()}
                # The other changes that gained may gain again, on top of the best one.
                moves = [move for move in moves if losses[move] < -_LEAST_GAIN]
                if moves:
                    chosen = min(moves, key=lambda move: round(losses[move], 5))
                    current = best[chosen]
                    moves = [m for m in moves if m[0] != chosen[0]]
        if current is before:
            break
    return current


def _add_pair_terms(trials: Trials, write: Writer, menu: Menu, current: Recipe) -> None:
    """Add pair terms while they gain. They are slow to fit, so score tests say which to try."""
    moves = list(menu.moves(("pair",)))
    for _ in range(_MOST_PAIR_TERMS):
        here = write(current)
        options = {write(recipe): recipe for move in moves for recipe in moved(current, *move)}
        trials.run_likeliest("pair terms", trials.affordable(options), here)
        best = min([here, *options], key=trials.score)
        if trials.score(best) > trials.score(here) - _LEAST_GAIN:
            return
        current = options[best]
        moves = [(slot, text) for slot, text in moves if text and not current.get(slot)]


def _explore(trials: Trials, write: Writer, menu: Menu, original: Recipe) -> Arguments:
    """Run every stage. Returns the best textbook model."""
    textbook = [write(recipe) for recipe in menu.textbook]
    trials.run("textbook models", [*textbook, write(original)])
    trials.run("textbook models", trials.affordable(map(write, menu.others)))
    if trials.fits:
        starts = [*menu.textbook, original, *menu.others]
        start = min(starts, key=lambda recipe: round(trials.score(write(recipe)), 5))
        _add_pair_terms(trials, write, menu, _improved(trials, write, menu, start))
    return min(textbook, key=trials.score)


def _ranking(trials: Trials, left_out: dict[Arguments, str], method: str) -> Ranking:
    ranked = trials.ranked()
    if not ranked:
        reason = Counter(left_out.values()).most_common(1)[0][0]
        raise ValueError(f"None of the {len(left_out)} models could be used. {reason}")
    table = pd.DataFrame([model._asdict() | trials.fits[model].figures for model in ranked])
    scores = table[trials.setting.criterion]
    table["delta"] = (scores - scores.iloc[0]).clip(lower=0)
    table["boundary"] = [len(trials.fits[model].boundary) > 0 for model in ranked]
    rows = [(*model, reason) for model, reason in left_out.items()]
    reasons = pd.DataFrame(rows, columns=[*Arguments._fields, "reason"])
    return Ranking(ranked[0]._asdict(), table, method, reasons)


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
    criterion: Criterion,
    reml: bool,
    resources: Resources,
) -> Ranking:
    """See `Model.search_covariance`. `data` is the whole frame that the design was made from."""
    choose("criterion", criterion, ("aic", "bic"))
    existence.check_response(design)
    if not isinstance(slopes, Iterable):
        raise TypeError(f'slopes takes names of columns, such as ["x"], not {slopes!r}.')
    slopes = [x for x in ([slopes] if isinstance(slopes, str) else slopes) if x != time]
    write = Writer.of(design)
    clock = None if time is None else variables.time_of(design, data, time)
    varying = [variables.named(design, data, name, "slopes") for name in slopes]
    named = slopes if time is None else [time, *slopes]
    menu = Menu(
        write.group, len(design.ids), clock, varying, variables.covariates_of(design, named)
    )
    if not design.likelihood.provides("elliptical errors"):
        menu.exclude("effect", "random")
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
        setting = Setting(spec, used, criterion, reml)
        screen = final = Trials(setting, used.iloc[design.selection.positions], resources, bar)
        sample = _sample_of(design)
        if sample is not None:
            rows = used.iloc[sample]
            screen = Trials(setting._replace(data=rows), rows, resources, bar)
        textbook = _explore(screen, write, menu, original)
        if screen is not final:
            final.run("all rows", [*screen.ranked()[:_FINALISTS], textbook, write(original)])
        bar.total = bar.n
    if sample is None:
        return _ranking(final, final.left_out, "staged")
    screened = f"It was not among the best on a sample of {len(sample):,} rows."
    left_out = dict.fromkeys(screen.ranked(), screened) | screen.left_out | final.left_out
    return _ranking(final, {m: r for m, r in left_out.items() if m not in final.fits}, "screened")
