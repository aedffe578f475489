"""The design matrix: learned on the training accounts, then applied unchanged to any others."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np

from survlgd.design.bins import Bins
from survlgd.design.default_formula import candidates, default_terms
from survlgd.design.formula import Expression, Term, parse, split_current, written
from survlgd.design.sample import Labels, Sample, Survey
from survlgd.design.variables import POOL, Levels, Number, learn_numbers
from survlgd.errors import InputError, check_between, counted, listed
from survlgd.io.layouts.accounts import RESERVED
from survlgd.numerics.blocks import Array, Sums
from survlgd.numerics.estimates import MAX_TERMS
from survlgd.parallel import on_threads

MAIN = "main"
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


# A term's factors by text, each with whether it needs a column for every level.
Coding = tuple[tuple[str, bool], ...]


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
        stated = [parse(text) for text in (formula, *part_formulas.values()) if text is not None]
        read = [name for terms in stated for term in terms for f in term for name in f.variables]
        read += ["ead", *candidates(sample)] if formula is None else []
        survey = sample.survey([name for name in dict.fromkeys(read) if name in sample.frame])
        if formula is None:
            main, left_out = default_terms(sample, survey, known_later)
        else:
            main, left_out = list(parse(formula)), {}
        formulas = {MAIN: main} | {part: list(parse(text)) for part, text in part_formulas.items()}
        current = {}
        for part, terms in formulas.items():
            formulas[part], followed = split_current(terms)
            if followed:
                current[part] = tuple(followed)
        expressions = {
            factor.text: factor for terms in formulas.values() for term in terms for factor in term
        }
        _check_columns(sample, list(expressions.values()))
        by_level = {text for text, factor in expressions.items() if _is_category(sample, factor)}
        computed = [
            factor for text, factor in expressions.items() if text not in by_level or not factor.bare_column
        ]
        names = list(
            dict.fromkeys(name for f in computed for name in f.variables if sample.kind(name) == "number")
        )
        if winsorise is not None:
            check_between("winsorise", winsorise, 0, 0.25)
        tamed = {name for terms in formulas.values() for term in terms for f in term for name in f.tamed}
        numbers = learn_numbers(survey, names, winsorise, tamed)
        if formula is None:  # its text names only the columns that had something to tame
            formula = written(tuple(_as_learned(f, numbers, winsorise) for f in term) for term in main)
        if empty := [name for name in names if name not in numbers]:
            raise InputError(
                f"Column {listed(map(repr, empty))} has no value in the training accounts. Leave it out."
            )
        factors = {
            text: _learn_factor(
                sample,
                survey,
                numbers,
                Factor(factor, bins=learn_bins(factor) if factor.is_binned else None),
                text in by_level,
            )
            for text, factor in expressions.items()
        }
        coded = {part: _codings(terms, by_level) for part, terms in formulas.items()}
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
        factors = {
            text: replace(factor, levels=factor.levels.commonest_first())
            if factor.levels and factor.expression.category_options.get("base") is None
            else factor
            for text, factor in self.factors.items()
        }
        numbers = dict(sorted(self.numbers.items()))
        return replace(self, numbers=numbers, factors=factors, codings=codings, parts=parts)

    @cached_property
    def _names_by_coding(self) -> list[list[str]]:
        return [
            [":".join(names) for names in product(*(self.factors[text].names(full) for text, full in coding))]
            for coding in self.codings
        ]

    @cached_property
    def indicators(self) -> list[str]:
        return [name for name in self._imputed if self.numbers[name].missing]

    @cached_property
    def _imputed(self) -> list[str]:
        """The numbers whose gaps are filled. In bin(), a gap is a bin."""
        read = {
            name
            for factor in self.factors.values()
            if factor.bins is None
            for name in factor.expression.variables
        }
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

    def terms(self, part: str = MAIN) -> dict[Term, list[int]]:
        """The columns of each whole term, with the missing-value indicators of the numbers that it reads."""
        starts = np.cumsum([0, *map(len, self._names_by_coding)]).tolist()
        found = {}
        for at in self.parts.get(part, self.parts[MAIN]):
            term = tuple(self.factors[text].expression for text, _ in self.codings[at])
            reads = {name for factor in term for name in factor.variables}
            flags = [starts[-1] + place for place, name in enumerate(self.indicators) if name in reads]
            found[term] = [*range(starts[at], starts[at + 1]), *flags]
        return found

    def columns(self, part: str) -> list[int]:
        return sorted({column for columns in self.terms(part).values() for column in columns})

    def matrix(self, sample: Sample) -> Array:
        X = np.empty((len(sample), len(self.names)), order="F")
        starts = np.cumsum([0, *map(len, self._names_by_coding)])

        def fill(at: int) -> None:
            pieces = [self._columns(sample, self.factors[text], full) for text, full in self.codings[at]]
            for column, parts in enumerate(product(*pieces), starts[at]):
                X[:, column] = reduce(np.multiply, parts)

        on_threads(fill, range(len(self.codings)))
        for column, name in enumerate(self.indicators, starts[-1]):
            X[:, column] = np.isnan(sample.numbers(name))
        return X

    def unencoded(self, sample: Sample) -> tuple[Array, list[str], dict[str, list[str]]]:
        """For a tree: the matrix with categories as level codes, its names, and the levels."""
        columns = [np.empty((len(sample), 0))]
        levels = {}
        names: list[str] = []
        for text, factor in self.factors.items():
            if factor.levels is None:
                columns = columns + self._columns(sample, factor, False)
                names = names + factor.names(False)
            else:
                columns.append(factor.levels.codes(_labels(sample, self.numbers, factor)))
                names.append(text)
                levels[text] = [*factor.levels.names, POOL]
        columns += [np.isnan(sample.numbers(name)) for name in self.indicators]
        return np.column_stack(columns), names + [f"{name}[missing]" for name in self.indicators], levels

    def _columns(self, sample: Sample, factor: Factor, full: bool) -> list[Array]:
        if factor.levels is not None:
            return factor.levels.dummies(factor.levels.codes(_labels(sample, self.numbers, factor)), full)
        return list(_numbers(sample, self.numbers, factor).T)

    def notes(self) -> list[str]:
        """What learning changed or left out."""
        notes = [
            f"Left out of the default formula: {name} ({reason})." for name, reason in self.left_out.items()
        ]
        if gaps := [f"{name} ({self.numbers[name].missing:,})" for name in self.indicators]:
            notes.append(f"Missing numbers got the training median and an indicator: {listed(gaps, 20)}.")
        for text, factor in self.factors.items():
            if factor.levels is not None and factor.levels.rare:
                notes.append(
                    f"{text}: {counted(len(factor.levels.rare), 'rare level')} treated as "
                    f"{factor.levels.fallback}."
                )
            if factor.levels is not None and len(factor.levels.names) == 1:
                notes.append(f"Dropped as constant: {text}.")
        return notes

    @property
    def clipped(self) -> dict[str, Number]:
        return {name: number for name, number in self.numbers.items() if number.is_clipped}

    def clipping_notes(self, winsorise: float | None) -> list[str]:
        changed = {name: number.clipped for name, number in self.numbers.items() if number.clipped}
        if not changed:
            return []
        if winsorise:
            return [f"Winsorised values: {listed((f'{name} ({n:,})' for name, n in changed.items()), 20)}."]
        tails = (
            f"{name} ({counted(count, 'value')} {self.numbers[name].limits_in_words()})"
            for name, count in changed.items()
        )
        return [f"Heavy tails were clipped at training quantiles: {listed(tails, 20)}."]

    def check_columns(self, sample: Sample) -> None:
        if absent := [name for name in self.kinds | self.numbers if name not in sample.frame]:
            raise InputError(
                f"The accounts lack the column {listed(map(repr, absent))}, which the model reads. Add it."
            )

    def surprises(self, sample: Sample) -> list[str]:
        """What these accounts have that the training accounts had not."""
        self.check_columns(sample)
        gaps, far, unseen = sample.sum(self._count_surprises)
        found = [
            f"{name}: {counted(count, 'missing value')} got the training median."
            for name, count in gaps.items()
        ]
        for name, count in far.items():
            number = self.numbers[name]
            found.append(
                f"{name}: {counted(count, 'value')} far outside the training range, about {number.least:g} "
                f"to {number.greatest:g}. Check the unit, and name a code for none with --missing."
            )
        for text, factor in self.factors.items():
            strangers = {level: count for (of, level), count in unseen.items() if of == text}
            if factor.levels is not None and strangers:
                found.append(
                    f"{text}: {counted(sum(strangers.values()), 'account')} with a level unseen in training "
                    f"({listed(map(repr, strangers))}), treated as {factor.levels.fallback}."
                )
        return found

    def _count_surprises(self, sample: Sample) -> Sums:
        whole = (name for name in self._imputed if not self.numbers[name].missing)
        unseen = {
            (text, level): count
            for text, factor in self.factors.items()
            if factor.levels is not None
            for level, count in factor.levels.unseen(self.labels(sample, text)).items()
        }
        gaps = {name: int(np.isnan(sample.numbers(name)).sum()) for name in whole}
        far = {name: number.count_far_outside(sample.numbers(name)) for name, number in self.numbers.items()}
        return +Counter(gaps), +Counter(far), Counter(unseen)

    def labels(self, sample: Sample, text: str) -> Labels:
        return _labels(sample, self.numbers, self.factors[text])


def _as_learned(factor: Expression, numbers: Mapping[str, Number], winsorise: float | None) -> Expression:
    if factor.is_tamed_column and (winsorise is not None or not numbers[factor.text].is_clipped):
        return Expression.column(factor.text)
    return factor


def _check_columns(sample: Sample, expressions: Sequence[Expression]) -> None:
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


def _evaluate(sample: Sample, numbers: Mapping[str, Number], factor: Factor) -> Any:
    def column(name: str) -> Any:
        if name in numbers:
            return numbers[name].fill(sample.numbers(name))
        labels = sample.labels(name)
        return np.array(labels.names, dtype=object)[labels.codes]

    return factor.expression.evaluate(column, factor.state)


def values_to_bin(sample: Sample, expression: Expression) -> Array:
    if expression.learns:
        raise expression.refusal("bin needs no center, scale, poly or bs inside it")
    return np.asarray(expression.evaluate(sample.numbers, {}), float)


def _labels(sample: Sample, numbers: Mapping[str, Number], factor: Factor) -> Labels:
    if factor.bins is not None:
        return factor.bins.labels(values_to_bin(sample, factor.expression))
    name = factor.expression.bare_column
    return Labels.of(_evaluate(sample, numbers, factor)) if name is None else sample.labels(name)


def _numbers(sample: Sample, numbers: Mapping[str, Number], factor: Factor) -> Array:
    values = np.asarray(_evaluate(sample, numbers, factor))
    text = factor.expression.text
    if values.dtype.kind != "f":
        raise InputError(f"In the formula, {text} gives text. Write C({text}) to use it as a category.")
    values = values if values.ndim > 1 else values[:, None]
    if not np.isfinite(values).all():
        raise InputError(
            f"{text} is not a finite number for account {sample.ids(~np.isfinite(values).all(axis=1))}. "
            "Correct the value, or use a form that allows it, such as log1p for zeros."
        )
    return values


def _learn_factor(
    sample: Sample, survey: Survey, numbers: Mapping[str, Number], factor: Factor, category: bool
) -> Factor:
    expression = factor.expression
    if factor.bins is not None:
        counts = _labels(sample, numbers, factor).counts()
        return replace(
            factor, levels=Levels.learn(expression.text, counts, factor.bins.names, min_accounts=1)
        )
    if expression.learns:
        if not sample.in_memory:
            raise InputError(
                f"{expression.text} cannot be learned on a cluster. Use I(x**2), or add it as a column."
            )
        width = _numbers(sample, numbers, factor).shape[1]
        factor = replace(factor, width=width)
    if category:
        name = expression.bare_column
        counts = (
            survey.levels.get(name or "")
            or sample.sum(lambda part: (_labels(part, numbers, factor).counts(),))[0]
        )
        order = sample.declared_order(name, counts) if name else []
        return replace(
            factor, levels=Levels.learn(expression.text, counts, order, **expression.category_options)
        )
    return factor


def _codings(terms: Sequence[Term], by_level: set[str]) -> list[Coding]:
    """R's rule: a category drops its reference level where the rest of its term is in the model too."""
    present = {frozenset(), *(frozenset(factor.text for factor in term) for term in terms)}
    return [
        tuple(
            (
                factor.text,
                factor.text in by_level and frozenset(f.text for f in term if f != factor) not in present,
            )
            for factor in term
        )
        for term in terms
    ]
