"""Changes to a model's formulas, as arguments of `Model.update`."""

import ast
from dataclasses import replace

import numpy as np

from ...design.design import Design
from ...design.language import names
from ...design.language.formula import Formula, RandomFormula
from ...design.language.shared_terms import shared_formula
from ...design.language.terms import Term
from ...design.parts.effect_limits import MOST_JOINED_EFFECTS
from ...families.joining.copula import MOST_ROWS, MOST_ROWS_WITH_EFFECTS
from ...structures import STRUCTURES

type Arguments = dict[str, str]


def spelled(arguments: Arguments) -> str:
    """Arguments as a user would type them."""
    escaped = {k: v.replace("\\", "\\\\").replace('"', '\\"') for k, v in arguments.items()}
    return ", ".join(f'{name}="{text}"' for name, text in escaped.items())


def _same_columns(first: str, second: str) -> bool:
    return names.columns_in(first) == names.columns_in(second)


class Remedies:
    """Each method gives a list of one remedy, or of none if it cannot apply or changes nothing.

    In `code`, columns are written as `names.token` gives them.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._formulas = {formula.part: formula for formula in design.formulas.values()}
        # A smooth that is multiplied by a number fits no curve of its own.
        self._shared = [
            (part, term.formula)
            for part, term in design.encoder.penalised
            if term.level or not term.formula.by
        ]
        self._mean = design.formulas["mean"]
        self._pairs = design.formulas["correlation"]
        self._lost = design.selection.lost_responses > 0 and design.spec.missing == "drop"
        self._lost &= design.spec.visits is None
        self.cluster: Term = tuple(map(names.token, design.spec.cluster))
        call = ast.parse(self._pairs.structure or "none()", mode="eval").body
        assert isinstance(call, ast.Call)
        self._name = ast.unparse(call.func)
        self.axes = list(map(ast.unparse, call.args))
        self._options = {str(k.arg): ast.unparse(k.value) for k in call.keywords}

    def _is_within_limits(self, formulas: dict[str, Formula]) -> bool:
        """Whether the clusters are small enough for the integrals that these formulas need."""
        likelihood = self._design.likelihood
        pairs = formulas["correlation"]
        correlated = pairs.has_pair_terms or pairs.structure
        if correlated and likelihood.mixed and likelihood.mixed.width > MOST_JOINED_EFFECTS:
            return False
        unequal = pairs.factors or pairs.structure not in (None, "exchangeable()")
        if not unequal or likelihood.plan is None:
            return True
        mixed = any(formula.random for formula in formulas.values())
        sampled = likelihood.layout.by_cluster(np.where(likelihood.plan.exact, 0.0, 1.0)) > 1
        largest = likelihood.layout.sizes[sampled].max(initial=0)
        return bool(largest <= (MOST_ROWS_WITH_EFFECTS if mixed else MOST_ROWS))

    def _changed(self, *formulas: Formula) -> list[Arguments]:
        if not self._is_within_limits(self._formulas | {new.part: new for new in formulas}):
            return []
        keywords = {"mean": "formula", "zero": "hurdle" if self._design.spec.hurdle else "zero"}
        arguments = {
            keywords.get(new.part, new.part): str(new.text())
            for new in formulas
            if new != self._formulas[new.part]
        }
        return [arguments] if arguments else []

    def covered(self, part: str, *term: str) -> bool:
        """Whether a part shrinks this term, or has a smooth of it or of a function of it."""
        code = ":".join(term)
        return any(
            set(term) in map(set, shared.terms)
            or (code in (shared.along or "") and _same_columns(code, shared.along or ""))
            for owner, shared in self._shared
            if owner == part
        )

    def variance(self, code: str, instead_of: str = "") -> list[Arguments]:
        """Add a term to the variance formula."""
        if self.covered("variance", instead_of or code):
            return []
        old = self._formulas["variance"]
        terms = dict.fromkeys([*(t for t in old.terms if t != (instead_of,)), (code,)])
        return self._changed(replace(old, terms=tuple(terms)))

    def pair_term(self, code: str) -> list[Arguments]:
        """Add a pair term. Independent rows also get a common correlation."""
        if self.covered("correlation", code):
            return []
        old = self._pairs
        bare = not (old.factors or old.structure or self._mean.random)
        terms = tuple(dict.fromkeys([*old.terms, (code,)]))
        return self._changed(replace(old, terms=terms, intercept=old.intercept or bare))

    def by_level(self, code: str, level: str) -> list[Arguments]:
        """Let the correlation differ with a factor; `level` is the code of the oddest level."""
        if self._pairs.structure and "by" not in self._options:
            return self.restructured(by=code)
        # Without an intercept the factor's columns would add one, which may be redundant.
        implicit = self._mean.random or self._pairs.structure or self._pairs.factors
        return self.pair_term(f"both({level})" if implicit and not self._pairs.intercept else code)

    def unstructured(self, code: str) -> list[Arguments]:
        """Give each pair of levels its own correlation, which leaves a cluster's effects nothing.

        Those of counts and amounts stay, since they also shape the margins. It would leave nothing
        to smooths and shrunk terms either, so beside those it is shrunk too.
        """
        term = f"pair({code})"
        if self.covered("correlation", term):
            return []
        if self._pairs.shared:
            shrunk = shared_formula(f"shrink({term})", [(term,)], ())
            changes = self._changed(replace(self._pairs, shared=(*self._pairs.shared, shrunk)))
        else:
            pairs = Formula("correlation", None, False, ((term,),), (), random=self._pairs.random)
            likelihood = self._design.likelihood
            family = likelihood.family
            by_threshold = family.is_binary(likelihood.known) or family.labels
            shapes_margins = likelihood.joint.has_two_scales and not by_threshold
            spanning = [term.formula.group for term in self._design.encoder.random if term.spans]
            kept = tuple(t for t in self._mean.random if shapes_margins or t.group in spanning)
            changes = self._changed(replace(self._mean, random=kept), pairs)
        # Where visits are dropped, the entries of log R no longer mean the same in every cluster.
        if self._lost:
            return [(changes[0] if changes else {}) | {"missing": "marginalize"}]
        return changes

    def structure(self, code: str) -> list[Arguments]:
        """Use a structure, unless the model has one along some column."""
        if self.axes:
            return []
        code = code[:-1] + "".join(f", {k}={v}" for k, v in self._options.items()) + ")"
        return self._changed(replace(self._pairs, structure=code, intercept=False))

    def decaying(self, code: str, by_lag: list[Arguments]) -> list[Arguments]:
        """Use a correlation that falls with the gap in a number, or one of those `by_lag`."""
        likelihood = self._design.likelihood
        if likelihood.mixed and likelihood.joint.has_two_scales:  # a nugget is then barely known
            return by_lag or self.structure(f"exponential({code})")
        return self.structure(f"exponential({code}, nugget=True)") + by_lag

    def restructured(self, name: str = "", **options: str) -> list[Arguments]:
        """Give the model's structure another name, or further options."""
        name = name or self._name
        known = ("by", "within", *STRUCTURES[name].options)
        keywords = [f"{k}={v}" for k, v in (self._options | options).items() if k in known]
        code = f"{name}({', '.join([*self.axes, *keywords])})"
        return self._changed(replace(self._pairs, structure=code))

    def nugget(self, numeric: bool) -> list[Arguments]:
        """Add noise to the structure; `numeric` says whether its columns are numbers."""
        if "nugget" in STRUCTURES[self._name].options:
            return self.restructured(nugget="True")
        if numeric:
            return self.restructured("exponential", nugget="True")
        return self.restructured("toeplitz")

    def common(self) -> list[Arguments]:
        """Add a correlation, of either sign, between all the rows of a cluster."""
        if self._pairs.structure:
            return self._changed(replace(self._pairs, intercept=True))
        return self.structure("exchangeable()")

    def shared(self) -> list[Arguments]:
        """Add a positive one. A model whose coefficients are marginal had best keep them so."""
        likelihood = self._design.likelihood
        if likelihood.joint.has_two_scales and not likelihood.random:
            return self.common() + self.random(self.cluster)
        return self.random(self.cluster) + self.common()

    def random_zeros(self) -> list[Arguments]:
        """Give each cluster its own intercept in the formula of the zeros."""
        term = RandomFormula(Formula("random", None, True, (), ()), self.cluster)
        return self._changed(replace(self._formulas["zero"], random=(term,)))

    def random(self, group: Term, code: str | None = None) -> list[Arguments]:
        """Give a group one random term, with an intercept, its present effects and `code`."""
        labelled = [f"C({factor})" for factor in group]
        mean = self._mean
        pairs = self._pairs
        of_group = [term for term in mean.random if set(term.group) == set(group)]
        terms = [t for term in of_group for t in term.effects.terms] + ([(code,)] if code else [])
        intercept = not self.covered("mean", *group) and not self.covered("mean", *labelled)
        effects = Formula("random", None, intercept, tuple(dict.fromkeys(terms)), ())
        if not effects.has_columns or [term.effects for term in of_group] == [effects]:
            return []
        others = [term for term in mean.random if term not in of_group]
        if group == self.cluster:  # the random intercept takes over any common correlation
            plain = self._name == "exchangeable" and "within" not in self._options
            pairs = replace(pairs, intercept=False, structure=None if plain else pairs.structure)
        elif not mean.random:  # or the default correlation would change with the random term
            changes = self._changed(replace(mean, random=(RandomFormula(effects, group),)))
            return [change | {"correlation": str(pairs.text())} for change in changes]
        return self._changed(replace(mean, random=(*others, RandomFormula(effects, group))), pairs)
