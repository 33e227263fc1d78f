"""A covariance model as a set of choices, which can be written out as arguments of `Model`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

from ...design.design import Design
from ...design.language import names
from ...design.language.formula import Formula, RandomFormula
from ...design.language.terms import Term

# An `effect` goes into the cluster's own random term, and a `random` is a whole further term. An
# `option` is a keyword of the structure.
type Kind = Literal["effect", "random", "structure", "option", "variance", "pair"]


class Slot(NamedTuple):
    """A place in a model that holds one of several pieces of formula, or nothing."""

    kind: Kind
    name: str = ""


type Recipe = Mapping[Slot, str]

EFFECTS = Slot("effect")
STRUCTURE = Slot("structure")
TREND = Slot("variance")
INTERCEPT = Slot("pair")

EXCHANGEABLE = "exchangeable()"


class Arguments(NamedTuple):
    """What to pass to `Model.update`."""

    formula: str
    variance: str
    correlation: str


def pieces(recipe: Recipe, kind: Kind) -> list[str]:
    """The distinct pieces of one kind, in an order that does not depend on how they came."""
    slots = sorted(slot for slot in recipe if slot.kind == kind)
    return list(dict.fromkeys(recipe[slot] for slot in slots if recipe[slot]))


def moved(recipe: Recipe, slot: Slot, text: str) -> list[Recipe]:
    """A model with one change. A new structure is also tried in place of the random effects."""
    changed = {**recipe, slot: text}
    if not text or text == recipe.get(slot):
        return [changed]
    # A model has room for only one way of saying that all the rows of a cluster are alike.
    structure = changed.get(STRUCTURE)
    plain = {s: "" for s in changed if s.kind == "effect"}
    if structure in (None, "", EXCHANGEABLE):
        if slot.kind == "effect":
            changed |= {STRUCTURE: "", INTERCEPT: ""}
        elif slot in (INTERCEPT, STRUCTURE):
            changed |= {STRUCTURE: "", INTERCEPT: "", **plain, slot: text}
    return [changed, changed | plain] if slot == STRUCTURE else [changed]


def _written(formula: Formula, term: Term) -> str:
    alone = Formula(formula.part, None, True, (term,), ())
    return names.written(alone.right_side())


def _random_terms(formula: Formula) -> tuple[str, ...]:
    return tuple(names.written(term.code()) for term in formula.random)


def _within_clusters(design: Design) -> list[RandomFormula]:
    """The mean's random terms that a search may change. The others describe the study's design."""
    spanning = [term.formula for term in design.encoder.random if term.spans]
    return [term for term in design.formulas["mean"].random if term not in spanning]


@dataclass(frozen=True)
class Writer:
    """Writes a recipe as formulas, with what all the models of one search share."""

    mean: str  # with only those random terms that span clusters
    group: str  # the cluster, as a random term names it
    variance_intercept: bool
    # The random terms of these two formulas, which every model keeps.
    in_variance: tuple[str, ...] = ()
    in_correlation: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design) -> Self:
        """The writer of models with this design's mean and clusters."""
        mean = design.formulas["mean"]
        variance = design.formulas["variance"]
        if mean.old_rules:
            raise ValueError(
                "This model was saved under older rules for formulas, which have no random terms. "
                "Make it again with Model(), and search that."
            )
        local = _within_clusters(design)
        spanning = tuple(term for term in mean.random if term not in local)
        return cls(
            replace(mean, random=spanning).text() if local else design.spec.formula.strip(),
            ":".join(map(names.quoted, design.spec.cluster)),
            variance.keeping(()).intercept,
            _random_terms(variance),
            _random_terms(design.formulas["correlation"]),
        )

    def __call__(self, recipe: Recipe) -> Arguments:
        """The three formulas."""
        variance = pieces(recipe, "variance")
        variance = [v for v in variance if not recipe.get(TREND, "").startswith(f"{v} * ")]
        variance = (variance or ["1"]) if self.variance_intercept else ["0", *variance]
        structure = recipe.get(STRUCTURE, "")
        pairs = pieces(recipe, "pair")
        random = pieces(recipe, "random")
        if effects := pieces(recipe, "effect"):
            slopes = " + ".join(effect for effect in effects if effect != "1")
            random.insert(0, f"({slopes or 1} | {self.group})")
        if structure.startswith("0 + pair("):  # unstructured, which leaves nothing to add
            random = []
            pairs = [structure]
        elif structure:
            for option in pieces(recipe, "option"):
                if option.partition("=")[0] + "=" not in structure and structure != EXCHANGEABLE:
                    structure = f"{structure[:-1]}, {option})"
            pairs.insert(0, structure)
        else:
            pairs = (pairs[1:] or ["1"]) if recipe.get(INTERCEPT) else ["0", *pairs]
        return Arguments(
            " + ".join([self.mean, *random]),
            "~ " + " + ".join([*variance, *self.in_variance]),
            "~ " + " + ".join([*pairs, *self.in_correlation]),
        )

    def recipe_of(self, design: Design, known: Mapping[Slot, list[str]]) -> Recipe:
        """The user's own model. A piece that is among the `known` ones takes the same slot."""
        recipe: dict[Slot, str] = {}

        def put(kind: Kind, text: str) -> None:
            slots = (s for s in known if s.kind == kind and text in known[s] and s not in recipe)
            recipe[next(slots, Slot(kind, text))] = text

        correlation = design.formulas["correlation"]
        for random in _within_clusters(design):
            effects = random.effects
            group = names.written(":".join(random.group))
            usual = group == self.group and effects.intercept and not effects.independent
            if usual and EFFECTS not in recipe:
                for term in effects.terms:
                    put("effect", _written(effects, term))
                recipe.setdefault(EFFECTS, "1")
            else:
                put("random", names.written(random.code()))
        for term in design.formulas["variance"].terms:
            put("variance", _written(design.formulas["variance"], term))
        for term in correlation.terms:
            put("pair", _written(correlation, term))
        recipe[STRUCTURE] = names.written(correlation.structure or "")
        recipe[INTERCEPT] = "1" if correlation.intercept else ""
        return recipe
