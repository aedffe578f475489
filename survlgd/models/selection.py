"""Choosing terms: one at a time, and by backward elimination."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from sklearn.base import clone

from survlgd.design.formula import Term, parse, term_name, written
from survlgd.display import html_table
from survlgd.errors import FitError, check_between, check_choice, collecting_warnings
from survlgd.models.base import PortfolioModel
from survlgd.models.diagnostics import fit_statistics, wald_test
from survlgd.models.distributions import Mixture
from survlgd.models.interface import Fitted
from survlgd.models.registry import as_model
from survlgd.models.scoring import unwrapped
from survlgd.models.self_check import without_self_check
from survlgd.numerics.measures import r_squared
from survlgd.numerics.regression import CRITERIA, Criterion
from survlgd.options import public
from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import Portfolio, sealed


@dataclass(frozen=True, eq=False)
class Elimination:
    """The fitted `model` that remains, and the `steps` that led to it."""

    model: PortfolioModel
    steps: pd.DataFrame

    def _repr_html_(self) -> str:
        return html_table("Backward elimination", {"keeps": self.model.formula_}, self.steps)


def _fit_with(model: PortfolioModel, terms: Sequence[Term], book: Book) -> PortfolioModel:
    with collecting_warnings(), without_self_check():  # they concern a model that is only being tried
        fitted: PortfolioModel = clone(model).set_params(formula=written(terms)).fit(book)
    return fitted


def _terms_of(model: PortfolioModel, book: Book) -> list[Term]:
    if model.formula is not None:
        return list(parse(model.formula))
    with collecting_warnings():
        return list(parse(clone(model).fit(book).formula_))


@public
def screen(model: str | PortfolioModel, book: Portfolio) -> pd.DataFrame:
    """Fit each term of a formula alone, to see which are worth keeping.

    Args:
        model: a name or a model, whose formula gives the terms.

    Returns:
        A row for each term, the clearest first: its Wald statistic, df and p_value; r2 on the complete
        accounts, in sample; and a note.
    """
    model = as_model(model)
    model = model.set_params(formulas=None) if isinstance(model, Mixture) else model
    known = sealed(book, "screen")
    rows: list[tuple[object, ...]] = []
    for term in _terms_of(model, known):
        try:
            alone = _fit_with(model, [term], known)
            test = wald_test(alone).iloc[-1] if _has_slopes(alone) else None
        except FitError as error:
            rows.append((term_name(term), np.nan, 0, np.nan, np.nan, str(error)))
            continue
        result = (np.nan, 0, np.nan) if test is None else (test["statistic"], test["df"], test["p_value"])
        rows.append((term_name(term), *result, _r2(alone, known), " ".join(alone.notes_)))
    table = pd.DataFrame(rows, columns=["term", "statistic", "df", "p_value", "r2", "note"])
    return table.sort_values(["p_value", "r2"], ascending=[True, False], ignore_index=True)


def _has_slopes(model: PortfolioModel) -> bool:
    return bool((Fitted(model).estimates()[0].columns >= 0).any())


def _r2(model: PortfolioModel, book: Book) -> float:
    ledger = book.ledger
    fitted = Fitted(model)
    rows = np.flatnonzero(ledger.complete)
    if not len(rows):
        return np.nan
    with collecting_warnings():
        predicted = fitted.rates(fitted.preprocessor.rows_of(book, rows))
    return r_squared(ledger.recovery_rate[rows], predicted, ledger.weights(model.weighting)[rows])


@public
def backward_elimination(
    model: str | PortfolioModel,
    book: Portfolio,
    criterion: Literal["wald", Criterion] = "wald",
    alpha: float = 0.05,
) -> Elimination:
    """Drop whole terms, the weakest first. A term stays while an interaction holds it.

    The remaining p-values do not allow for the choice: judge the result on accounts that it has not seen.

    Args:
        model: a name or a model, whose formula gives the terms to start from.
        criterion: "wald" drops a term while its p-value exceeds `alpha`; "aic" or "bic" while that improves.
        alpha: the p-value above which a term goes.

    Returns:
        An object with the fitted `model` that remains, and the table `steps`: step, dropped, the criterion's
        value, and the formula.
    """
    check_choice("criterion", criterion, ("wald", *CRITERIA))
    alpha = check_between("alpha", alpha, 0, 1)
    model = as_model(model)
    known = unwrapped(book)
    terms = _terms_of(model, known)
    steps: list[tuple[object, ...]] = []
    current = _fit_with(model, terms, known)
    while terms:
        free = [term for term in terms if not any(set(term) < set(other) for other in terms)]
        if criterion == "wald":
            values = _p_values(current, free)
            weakest = max(values, key=values.__getitem__)
            if values[weakest] <= alpha:
                break
        else:
            others = {
                term: _fit_with(model, [kept for kept in terms if kept != term], known) for term in free
            }
            values = {term: fit_statistics(other)[criterion].item() for term, other in others.items()}
            weakest = min(values, key=values.__getitem__)
            if values[weakest] > fit_statistics(current)[criterion].item():
                break
        terms.remove(weakest)
        current = _fit_with(model, terms, known)
        steps.append((len(steps) + 1, term_name(weakest), values[weakest], written(terms)))
    heads = ["step", "dropped", "p_value" if criterion == "wald" else criterion, "formula"]
    final = clone(model).set_params(formula=written(terms)).fit(known)
    return Elimination(final, pd.DataFrame(steps, columns=heads))


def _p_values(model: PortfolioModel, terms: Sequence[Term]) -> dict[Term, float]:
    """By Wald's test. A term that is separated throughout has no test, and counts as certain."""
    tested = wald_test(model, [term_name(term) for term in terms]).iloc[:-1]
    estimates = Fitted(model).estimates()[0]
    columns = model.design_.terms() if model.design_ else {}
    separated = [estimates.unbounded[np.isin(estimates.columns, columns[term])].any() for term in terms]
    p_values = tested["p_value"].mask((tested["df"] == 0) & np.array(separated), 0.0)
    return dict(zip(terms, p_values, strict=True))
