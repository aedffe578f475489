"""The design matrix: learned on the training accounts, then applied unchanged to any others."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import accumulate, product
from math import prod
from typing import Any

import numpy as np

from survlgd.design.bins import Bins
from survlgd.design.default_formula import candidates, default_terms, is_protected
from survlgd.design.formula import Expression, Term, parse, split_current, written
from survlgd.design.sample import Labels, Sample, Survey
from survlgd.design.variables import POOL, Levels, Number, learn_numbers
from survlgd.errors import InputError, check_between, listed
from survlgd.io.layouts.accounts import RESERVED
from survlgd.numerics.blocks import Array, Sums
from survlgd.numerics.estimates import MAX_TERMS
from survlgd.parallel import on_threads
from survlgd.wording import of_designs

# A term's factors by text, each with whether it needs a column for every level.
Coding = tuple[tuple[str, bool], ...]
Numbers = Mapping[str, Number]

_MAIN = "main"
_MAX_WINSORISE = 0.25  # it leaves the middle half as it is
_KNOWN_AT_DEFAULT = ("ead", "rate")


@dataclass(frozen=True)
class Factor:
    expression: Expression
    levels: Levels | None = None
    width: int = 1  # more for poly and bs
    state: dict[str, Any] = field(default_factory=dict)
    bins: Bins | None = None

    def names(self, full: bool) -> list[str]:
        text = self.expression.text
        if self.levels is not None:
            levels = self.levels.names if full else [f"T.{level}" for level in self.levels.names[1:]]
            return [f"{text}[{level}]" for level in levels]
        return [text] if self.width == 1 else [f"{text}[{column + 1}]" for column in range(self.width)]

    def labels(self, sample: Sample, numbers: Numbers) -> Labels:
        if self.bins is not None:
            return self.bins.labels(values_to_bin(sample, self.expression))
        name = self.expression.bare_column
        return Labels.of(self._evaluate(sample, numbers)) if name is None else sample.labels(name)

    def columns(self, sample: Sample, numbers: Numbers, full: bool = False) -> list[Array]:
        """One for each of its `names`."""
        if self.levels is not None:
            return self.levels.dummies(self.levels.codes(self.labels(sample, numbers)), full)
        values = np.asarray(self._evaluate(sample, numbers))
        text = self.expression.text
        if values.dtype.kind != "f":
            raise InputError(f"In the formula, {text} gives text. Write C({text}) to use it as a category.")
        values = values if values.ndim > 1 else values[:, None]
        if not np.isfinite(values).all():
            raise InputError(
                f"{text} is not a finite number for account {sample.ids(~np.isfinite(values).all(axis=1))}. "
                "Correct the value, or use a form that allows it, such as log1p for zeros."
            )
        return list(values.T)

    def _evaluate(self, sample: Sample, numbers: Numbers) -> Any:
        def column(name: str) -> Any:
            if name in numbers:
                return numbers[name].fill(sample.numbers(name))
            labels = sample.labels(name)
            return np.array(labels.names, dtype=object)[labels.codes]

        return self.expression.evaluate(column, self.state)


@dataclass(frozen=True, eq=False)
class Design:
    formula: str
    numbers: dict[str, Number]
    factors: dict[str, Factor]
    codings: tuple[Coding, ...]
    parts: dict[str, tuple[int, ...]]  # the codings that each formula uses
    left_out: dict[str, str]
    current: dict[str, tuple[str, ...]]  # by part, the columns in current(), which are not in the matrix

    @classmethod
    def learn(
        cls,
        sample: Sample,
        formula: str | None,
        part_formulas: Mapping[str, str],
        winsorise: float | None,
        known_later: Mapping[str, str],
        learn_bins: Callable[[Expression], Bins],
    ) -> "Design":
        given = part_formulas if formula is None else {_MAIN: formula, **part_formulas}
        formulas = {part: list(parse(text)) for part, text in given.items()}
        read = [name for factor in _factors(formulas) for name in factor.variables]
        read += ["ead", *candidates(sample)] if formula is None else []
        survey = sample.survey([name for name in dict.fromkeys(read) if name in sample.frame])
        left_out: dict[str, str] = {}
        if formula is None:
            default, left_out = default_terms(sample, survey, known_later)
            formulas = {_MAIN: default} | formulas
        current = {}
        for part, terms in formulas.items():
            formulas[part], followed = split_current(terms)
            if followed:
                current[part] = tuple(followed)

        expressions = {factor.text: factor for factor in _factors(formulas)}
        _check_covariates(sample, expressions.values())
        categorical = {text for text, factor in expressions.items() if _is_category(sample, factor)}
        computed = [f for f in expressions.values() if f.text not in categorical or not f.bare_column]
        tamed = {name for factor in _factors(formulas) for name in factor.tamed}
        numbers = _learn_numbers(sample, survey, computed, winsorise, tamed)
        if formula is None:  # its text names only the columns that had something to tame
            formula = written(tuple(_as_learned(f, numbers, winsorise) for f in term) for term in default)
        factors = {}
        for text, expression in expressions.items():
            factor = Factor(expression, bins=learn_bins(expression) if expression.is_binned else None)
            factors[text] = _learn_factor(sample, survey, numbers, factor, text in categorical)

        coded = {part: _codings(terms, categorical) for part, terms in formulas.items()}
        codings = tuple(dict.fromkeys(coding for terms in coded.values() for coding in terms))
        width = sum(prod(len(factors[text].names(full)) for text, full in coding) for coding in codings)
        if width > MAX_TERMS:
            raise InputError(
                f"The formula gives {width:,} terms; the limit is {MAX_TERMS:,}. Merge levels or drop terms."
            )
        parts = {part: tuple(map(codings.index, terms)) for part, terms in coded.items()}
        return cls(formula, numbers, factors, codings, parts, left_out, current)

    def in_fixed_order(self) -> "Design":
        """The same terms, in columns that do not depend on the order in which terms or levels came."""
        codings = tuple(sorted({tuple(sorted(coding)) for coding in self.codings}))
        parts = {
            part: tuple(codings.index(tuple(sorted(self.codings[at]))) for at in places)
            for part, places in self.parts.items()
        }
        factors = dict(self.factors)
        for text, factor in self.factors.items():
            if factor.levels and factor.expression.category_options.get("base") is None:
                factors[text] = replace(factor, levels=factor.levels.commonest_first())
        numbers = dict(sorted(self.numbers.items()))
        return replace(self, numbers=numbers, factors=factors, codings=codings, parts=parts)

    @cached_property
    def _names_by_coding(self) -> list[list[str]]:
        return [
            [":".join(names) for names in product(*(self.factors[text].names(full) for text, full in coding))]
            for coding in self.codings
        ]

    @cached_property
    def _starts(self) -> list[int]:
        """The first column of each coding, and then that of the missing-value indicators."""
        return list(accumulate(map(len, self._names_by_coding), initial=0))

    @cached_property
    def indicators(self) -> list[str]:
        return [name for name in self._imputed if self.numbers[name].missing]

    @cached_property
    def _imputed(self) -> list[str]:
        """The numbers whose gaps are filled. In bin(), a gap is a bin."""
        unbinned = (factor.expression for factor in self.factors.values() if factor.bins is None)
        read = {name for expression in unbinned for name in expression.variables}
        return [name for name in self.numbers if name in read]

    @cached_property
    def names(self) -> list[str]:
        coded = [name for names in self._names_by_coding for name in names]
        return coded + [f"{name}[missing]" for name in self.indicators]

    @cached_property
    def kinds(self) -> dict[str, str]:
        """Each column that the design reads, as "number" or "category"."""
        names = (name for factor in self.factors.values() for name in factor.expression.variables)
        return {name: "number" if name in self.numbers else "category" for name in names}

    @property
    def followed(self) -> list[str]:
        """The macroeconomic columns that any part follows through the workout."""
        return list(dict.fromkeys(name for names in self.current.values() for name in names))

    def terms(self, part: str = _MAIN) -> dict[Term, list[int]]:
        """The columns of each whole term, with the missing-value indicators of the numbers that it reads."""
        starts = self._starts
        found = {}
        for at in self.parts.get(part, self.parts[_MAIN]):
            term = tuple(self.factors[text].expression for text, _ in self.codings[at])
            reads = {name for factor in term for name in factor.variables}
            flags = [starts[-1] + place for place, name in enumerate(self.indicators) if name in reads]
            found[term] = [*range(starts[at], starts[at + 1]), *flags]
        return found

    def columns(self, part: str) -> list[int]:
        return sorted({column for columns in self.terms(part).values() for column in columns})

    def matrix(self, sample: Sample) -> Array:
        X = np.empty((len(sample), len(self.names)), order="F")

        def fill(at: int) -> None:
            pieces = [
                self.factors[text].columns(sample, self.numbers, full) for text, full in self.codings[at]
            ]
            for column, parts in enumerate(product(*pieces), self._starts[at]):
                X[:, column] = reduce(np.multiply, parts)

        on_threads(fill, range(len(self.codings)))
        for column, name in enumerate(self.indicators, self._starts[-1]):
            X[:, column] = np.isnan(sample.numbers(name))
        return X

    def unencoded(self, sample: Sample) -> tuple[Array, list[str], dict[str, list[str]]]:
        """For a tree: the matrix with categories as level codes, its names, and the levels."""
        columns = [np.empty((len(sample), 0))]
        levels = {}
        names: list[str] = []
        for text, factor in self.factors.items():
            if factor.levels is None:
                columns += factor.columns(sample, self.numbers)
                names += factor.names(False)
            else:
                columns.append(factor.levels.codes(self.labels(sample, text)))
                names.append(text)
                levels[text] = [*factor.levels.names, POOL]
        columns += [np.isnan(sample.numbers(name)) for name in self.indicators]
        return np.column_stack(columns), names + [f"{name}[missing]" for name in self.indicators], levels

    def labels(self, sample: Sample, text: str) -> Labels:
        return self.factors[text].labels(sample, self.numbers)

    @property
    def _levels(self) -> dict[str, Levels]:
        return {text: factor.levels for text, factor in self.factors.items() if factor.levels is not None}

    def notes(self) -> list[str]:
        """What learning changed or left out."""
        notes: list[str] = [of_designs.covariate_left_out(name, why) for name, why in self.left_out.items()]
        if self.indicators:
            notes.append(of_designs.median_imputed({n: self.numbers[n].missing for n in self.indicators}))
        for text, levels in self._levels.items():
            if levels.rare:
                notes.append(of_designs.rare_levels(text, len(levels.rare), levels.pool))
            if len(levels.names) == 1:
                notes.append(of_designs.terms_dropped([text], "constant"))
        return notes

    @property
    def clipped(self) -> dict[str, Number]:
        return {name: number for name, number in self.numbers.items() if number.is_clipped}

    def clipping_notes(self, winsorise: float | None) -> list[str]:
        counts = {name: number.clipped for name, number in self.numbers.items() if number.clipped}
        if not counts:
            return []
        if winsorise:
            return [of_designs.winsorised(counts)]
        limits = {name: (self.numbers[name].low, self.numbers[name].high) for name in counts}
        return [of_designs.heavy_tails_clipped(counts, limits)]

    def protected_note(self) -> list[str]:
        """Names the covariates that a lender may be barred from using, if it has any."""
        levels = {f.expression.bare_column: f.levels.names for f in self.factors.values() if f.levels}
        names = [name for name in self.kinds if is_protected(name, levels.get(name, ()))]
        return [of_designs.protected_covariates(names)] if names else []

    def check_columns(self, sample: Sample) -> None:
        if absent := [name for name in self.kinds | self.numbers if name not in sample.frame]:
            raise InputError(
                f"The accounts lack the column {listed(map(repr, absent))}, which the model reads. Add it."
            )

    def surprises(self, sample: Sample) -> list[str]:
        """What these accounts have that the training accounts had not."""
        self.check_columns(sample)
        gaps, far, *unseen = sample.sum(self._count_surprises)
        found: list[str] = [of_designs.unseen_missing_values(name, count) for name, count in gaps.items()]
        for name, count in far.items():
            number = self.numbers[name]
            found.append(of_designs.outside_training_range(name, count, number.least, number.greatest))
        for (text, levels), counts in zip(self._levels.items(), unseen, strict=True):
            if counts:
                found.append(of_designs.unseen_levels(text, dict(counts), levels.pool))
        return found

    def _count_surprises(self, sample: Sample) -> Sums:
        never_missing = (name for name in self._imputed if not self.numbers[name].missing)
        unseen = [Counter(levels.unseen(self.labels(sample, text))) for text, levels in self._levels.items()]
        gaps = {name: int(np.isnan(sample.numbers(name)).sum()) for name in never_missing}
        far = {name: number.count_far_outside(sample.numbers(name)) for name, number in self.numbers.items()}
        return +Counter(gaps), +Counter(far), *unseen  # a plus drops the zeros


def _factors(formulas: Mapping[str, Sequence[Term]]) -> list[Expression]:
    return [factor for terms in formulas.values() for term in terms for factor in term]


def _learn_numbers(
    sample: Sample, survey: Survey, computed: Iterable[Expression], winsorise: float | None, tamed: set[str]
) -> dict[str, Number]:
    read = dict.fromkeys(name for expression in computed for name in expression.variables)
    names = [name for name in read if sample.kind(name) == "number"]
    if winsorise is not None:
        check_between("winsorise", winsorise, 0, _MAX_WINSORISE)
    numbers = learn_numbers(survey, names, winsorise, tamed)
    if empty := [name for name in names if name not in numbers]:
        raise InputError(
            f"Column {listed(map(repr, empty))} has no value in the training accounts. Leave it out."
        )
    return numbers


def _as_learned(factor: Expression, numbers: Numbers, winsorise: float | None) -> Expression:
    if factor.is_tamed_column and (winsorise is not None or not numbers[factor.text].is_clipped):
        return Expression.column(factor.text)
    return factor


def _check_covariates(sample: Sample, expressions: Iterable[Expression]) -> None:
    usable = [name for name in sample.frame if name not in RESERVED or name in _KNOWN_AT_DEFAULT]
    for name in (name for factor in expressions for name in factor.variables):
        if name in RESERVED and name not in (*_KNOWN_AT_DEFAULT, "default_date"):
            raise InputError(
                f"The formula uses {name!r}, which is no covariate known at default. Leave it out."
            )
        if name not in sample.frame:
            raise InputError(
                f"The formula uses {name!r}, but there is no such column. Choose among {listed(usable, 30)}."
            )
        if sample.kind(name) == "date":
            raise InputError(
                f"The formula uses the date {name!r}. Add a column made from it, such as its year."
            )


def _is_category(sample: Sample, factor: Expression) -> bool:
    return bool(factor.category_options) or (
        factor.bare_column is not None and sample.kind(factor.bare_column) != "number"
    )


def values_to_bin(sample: Sample, expression: Expression) -> Array:
    if expression.learns:
        raise expression.refusal("bin needs no center, scale, poly or bs inside it")
    return np.asarray(expression.evaluate(sample.numbers, {}), float)


def _learn_factor(sample: Sample, survey: Survey, numbers: Numbers, factor: Factor, category: bool) -> Factor:
    expression = factor.expression
    if factor.bins is not None:
        counts = factor.labels(sample, numbers).counts()
        levels = Levels.learn(expression.text, counts, factor.bins.names, min_accounts=1)
        return replace(factor, levels=levels)
    if expression.learns:
        if not sample.in_memory:
            raise InputError(
                f"{expression.text} cannot be learned on a cluster. Use I(x**2), or add it as a column."
            )
        factor = replace(factor, width=len(factor.columns(sample, numbers)))
    if not category:
        return factor
    name = expression.bare_column
    surveyed = survey.levels.get(name) if name else None
    counts = surveyed or sample.sum(lambda part: (factor.labels(part, numbers).counts(),))[0]
    order = sample.declared_order(name, counts) if name else []
    return replace(factor, levels=Levels.learn(expression.text, counts, order, **expression.category_options))


def _codings(terms: Sequence[Term], categorical: set[str]) -> list[Coding]:
    """R's rule: a category drops its reference level where the rest of its term is in the model too."""
    present = {frozenset(), *(frozenset(factor.text for factor in term) for term in terms)}

    def needs_every_level(factor: Expression, term: Term) -> bool:
        rest = frozenset(other.text for other in term if other != factor)
        return factor.text in categorical and rest not in present

    return [tuple((factor.text, needs_every_level(factor, term)) for factor in term) for term in terms]
