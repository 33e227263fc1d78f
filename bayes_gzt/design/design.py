"""A specification and a frame, turned into a likelihood."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.arrays import Flags, Floats, Ints
from ..core.parameters import BLOCKS, Block
from ..families import FAMILIES
from ..families.margin import Margin
from ..io.options import option
from ..runtime.errors import listed, recording, silenced, suggestion
from ..runtime.threads import serial_blas
from .data import labels
from .data.columns import clean, pick
from .data.order import Order
from .encoder import Encoder
from .language import names
from .parts.random_terms import RandomDesign
from .selection import advice, chronology
from .selection.rows import cluster_ids, scope_of, select, spare_rows
from .selection.usage import Usage
from .spec import FAMILY_OPTIONS, Spec

# A term is named for a direction if it has this share of the largest term's part in it.
_NOTABLE_SHARE = 0.05


class Design:
    """The arrays of a model, with their names. A pickle keeps only the columns that it uses.

    The likelihood takes working coefficients φ; those in the data's units are θ = `to_data` @ φ.
    """

    def __init__(self, spec: Spec, data: pd.DataFrame) -> None:
        with recording() as messages:
            self._build(spec, data)
        self.warnings = tuple(messages)

    def _build(self, spec: Spec, data: pd.DataFrame) -> None:
        self.usage = usage = Usage(spec, data.columns.tolist())
        all_rows = scope_of(data, usage.columns, usage.exact)
        self.spec = spec = chronology.with_orders(spec, usage, data, all_rows)
        all_rows = all_rows._replace(orders=spec.orders)
        self._frame = data
        self._check_identifiers()
        self.selection = rows = select(all_rows, spec, usage.needed, usage.response, usage.sizes)
        spare = spare_rows(data, all_rows, spec, rows)
        self.scope = all_rows.take(rows.positions)
        self.encoder = Encoder(spec, usage, data, all_rows)
        with serial_blas():
            self._check_clusters(data)
            self.arrangement, self.likelihood, self.units = self.encoder.learn(
                self.scope, rows.cluster, rows.observed, self._code_name, spare
            )
        self.blocks, self.to_working, self.to_data = self.units
        self.formulas = {part: matrix.formula for part, matrix in self.encoder.matrices.items()}
        self.response_name = self.encoder.response.name

    @cached_property
    def data(self) -> pd.DataFrame:
        """The columns that the model names."""
        frame = self._frame
        return frame.take(np.flatnonzero(frame.columns.isin(self.usage.named)), axis=1)

    def _check_clusters(self, data: pd.DataFrame) -> None:
        """The checks whose advice looks at columns that the model does not use."""
        spec = self.spec
        rows = self.selection
        encoder = self.encoder
        paired = self.usage.formulas["correlation"].has_pair_terms or encoder.structure
        if np.bincount(rows.cluster[rows.observed]).max() == 1:
            # Single rows show a random term if their variances differ by weight or by its slope.
            intercepts = [term for term in encoder.random if term.formula.effects.intercept]
            equal_variances = spec.weights is None and not self.usage.formulas["variance"].factors
            intercepts = [term for term in intercepts if self._repeats_residual(term)]
            if paired or (intercepts and equal_variances):
                random = [] if paired else [term.text for term in intercepts]
                raise ValueError(advice.no_pairs(data, spec, self.usage.columns, rows, random))

        def frame() -> pd.DataFrame:
            return data.iloc[rows.positions]

        encoder.pairs.check_repeats(self.scope, rows.cluster, frame, self._code_name)

    def _repeats_residual(self, term: RandomDesign) -> bool:
        """Whether an intercept for each row would repeat the residual. Counts have none."""
        counts = "zero" in FAMILIES[self.spec.family].options
        return term.part == "mean" and not counts and not term.is_shared_by(self.scope)

    def _check_identifiers(self) -> None:
        """Refuse labels that `read_table` took for one number, such as 1.1 and 1.10."""
        for name, spellings in self._frame.attrs.get("merged", {}).items():
            if name in self.usage.labels and pick(self.data, name).dtype.kind in "if":
                raise ValueError(
                    f"Column {name!r} is used as labels, but {listed(spellings)} in it were read "
                    f"as one number. Read it with {option('text', name)} if they differ, or "
                    f"{option('numeric', name)} if not."
                )

    def order_of(self, data: pd.DataFrame, name: str, is_time: bool = False) -> Order | None:
        """The order of any column of the user's frame, which the model may not use."""
        if name in self.spec.orders or (name in self.usage.orderable and not is_time):
            return self.spec.orders.get(name)
        clocks = partial(chronology.clocks_in, data, name, self.spec, self.usage)
        values = clean(pick(data, name))
        return chronology.decide(name, values, self.spec, self.usage, clocks, is_time)

    def matched(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Other rows, with each of the model's columns spelt as the fitted data spell it."""
        frame = frame.copy(deep=False)
        for name in self.usage.columns:
            if name in frame.columns:
                frame[name] = labels.matched(pick(frame, name), pick(self.data, name))
        return frame

    def check_storable(self) -> None:
        """Refuse formulas that loading would refuse."""
        for formula in self.formulas.values():
            formula.check_known(self.spec.namespace)

    def changed(self, changes: Mapping[str, Any]) -> Spec:
        """The specification with some changes, under which dropped rows stay dropped."""
        usage = self.usage
        family = FAMILIES.get(changes.get("family", ""))
        used = usage.needed + [w for w in usage.weights if changes.get("weights", w) != w]
        required = tuple(column for column in self.selection.missing if column in used)
        cleared: dict[str, Any] = {
            name: None for name in FAMILY_OPTIONS if family and name not in family.options
        }
        if family and self.spec.link not in set(family.links) & set(
            self.likelihood.family.links[1:]
        ):
            cleared["link"] = None  # only a link that was chosen goes on to another family
        if "visits" in changes:  # which may settle an order otherwise
            orders = self.spec.orders.items()
            cleared["orders"] = {name: o for name, o in orders if o.source in ("given", "saved")}
        if changes.get("zero") or changes.get("hurdle"):  # either takes the other's place
            cleared |= {"zero": None, "hurdle": None}
        spec = replace(self.spec, **{**cleared, **changes}, required=required, refined=False)
        return (
            spec if "points" in changes or self._keeps_points(spec) else replace(spec, points=None)
        )

    def _keeps_points(self, spec: Spec) -> bool:
        """Whether the points of this model would mean the same in another."""
        if self.spec.points is None:
            return True
        formulas = Usage(spec, self._frame.columns.tolist()).formulas
        parts = {part for part, formula in formulas.items() if formula.random}
        if isinstance(spec.make_family(), Margin):
            mixed = bool(parts)
        elif not (mixed := bool(parts - {"mean"})):
            return False
        return mixed == bool(self.likelihood.mixed) and not (mixed and self.spec.refined)

    def using(self, points: int) -> "Design":
        """The same design, integrated with so many points."""
        design = object.__new__(Design)
        vars(design).update(vars(self))
        design.spec = replace(self.spec, points=points, refined=True)
        design.likelihood = self.likelihood.using(points)
        return design

    @property
    def correlated(self) -> bool:
        """Whether the model correlates some pair of rows."""
        likelihood = self.likelihood
        modelled = bool(
            self.terms["correlation"] or likelihood.covariance.structure or likelihood.random
        )
        return modelled and bool(self.likelihood.layout.sizes.max() > 1)

    @cached_property
    def terms(self) -> dict[Block, list[str]]:
        """The names of each block's coefficients."""
        terms = {part: matrix.columns for part, matrix in self.encoder.matrices.items()}
        terms["random"] = [name for term in self.encoder.random for name in term.terms]
        terms["scale"] = [f"{term.name} in {part}" for part, term in self.encoder.penalised]
        for block in ("structure", "family"):
            terms[block] = [self.likelihood.parameters[j].term for j in self.blocks.places(block)]
        return {block: terms[block] for block in BLOCKS if block in terms}

    @cached_property
    def sources(self) -> list[str]:
        """What the user wrote to get each coefficient, as messages name it."""
        pairs = replace(self.formulas["correlation"], structure=None).right_side()
        structure = self.encoder.structure
        titles = self.titles
        written: dict[Block, list[str]] = {
            "variance": ["the residual variance"] * self.blocks.count("variance"),
            "correlation": [f"correlation ~ {names.shown(pairs)}"]
            * self.blocks.count("correlation"),
            "structure": [structure.text] * self.blocks.count("structure") if structure else [],
            "random": [term.text for term in self.encoder.random for _ in term.terms],
        }
        for block, texts in written.items():
            titles[self.blocks[block]] = texts
        return titles

    @cached_property
    def testable(self) -> Flags:
        """Whether zero is an ordinary value of each coefficient, so that a Wald test applies."""
        testable = self.likelihood.ordinary.copy()
        testable[self.blocks["random"]] = False
        testable[
            self.blocks["family"]
        ] = not self.likelihood.family.labels  # thresholds have no zero
        for j in self.blocks.places("structure"):
            testable[j] = self.likelihood.parameters[j].off == 0
        return testable

    def terms_along(self, direction: Floats) -> list[str]:
        """The terms that take part in a direction of the working coefficients."""
        sizes = np.abs(self.to_data @ direction) * np.linalg.norm(self.to_working, axis=0)
        return self.index.get_level_values("term")[sizes > _NOTABLE_SHARE * sizes.max()].tolist()

    @cached_property
    def index(self) -> pd.MultiIndex:
        """The part and term of each coefficient."""
        pairs = [(part, term) for part, terms in self.terms.items() for term in terms]
        parts = list(dict.fromkeys(part for part, _ in pairs))
        terms = list(dict.fromkeys(term for _, term in pairs))
        codes = [[parts.index(p) for p, _ in pairs], [terms.index(t) for _, t in pairs]]
        levels = [pd.Index(level, dtype=str) for level in (parts, terms)]
        return pd.MultiIndex(levels, codes, names=["part", "term"], verify_integrity=False)

    @property
    def titles(self) -> list[str]:
        """Each coefficient as messages and plots name it."""
        return [f"{part}: {term}" for part, term in self.index]

    @cached_property
    def positions(self) -> Ints:
        """Where in the frame each of the likelihood's rows lies."""
        return self.selection.positions[self.arrangement.rows]

    @cached_property
    def ids(self) -> pd.Index:
        """The clusters' identifiers, in the order of their codes."""
        first = self.selection.positions[np.unique(self.selection.cluster, return_index=True)[1]]
        return cluster_ids(self.data, self.spec.cluster, first)

    def _code_name(self, code: int) -> str:
        return repr(self.ids[[code]].tolist()[0])

    def cluster_name(self, cluster: int) -> str:
        """One of the layout's clusters, as a message names it."""
        return self._code_name(int(self.arrangement.clusters[cluster]))

    def members(self, cluster_id: Hashable) -> Ints:
        """The rows of a cluster, as places in the selection."""
        key = tuple(cluster_id) if isinstance(cluster_id, list) else cluster_id
        ids = self.ids.tolist()
        codes = [i for i, value in enumerate(ids) if value == key]
        codes = codes or [i for i, value in enumerate(ids) if str(value) == str(key)]
        if not codes:
            raise KeyError(f"No cluster {key!r} is among the rows used. {suggestion(key, ids)}")
        return np.flatnonzero(self.selection.cluster == codes[0])

    def on_index(self, values: Floats) -> Floats:
        """Values (..., N) for the likelihood's rows, in the frame's order; NaN for the others."""
        on_frame = np.full((*values.shape[:-1], len(self.data)), np.nan)
        on_frame[..., self.positions] = values
        return on_frame

    def by_id[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Values (..., clusters) in the layout's order, put in the order of `ids`."""
        return values[..., np.argsort(self.arrangement.clusters)]

    def __reduce__(self) -> tuple[Callable[..., "Design"], tuple[Spec, pd.DataFrame]]:
        return rebuilt, (self.spec, self.data)


def rebuilt(spec: Spec, data: pd.DataFrame) -> Design:
    """The design of data that have already had their warnings."""
    with silenced():
        return Design(spec, data)
