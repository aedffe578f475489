"""Tests and checks on a fitted model, each returned as a table."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.default_formula import candidates, default_terms
from survlgd.design.formula import term_name
from survlgd.design.matrix import Design
from survlgd.design.sample import Sample
from survlgd.design.variables import bin_counts
from survlgd.errors import InputError, check_seed, listed, warn
from survlgd.models.base import PortfolioModel
from survlgd.models.cox import CoxFamily
from survlgd.models.interface import Fitted, unfrozen
from survlgd.models.regression_model import COHORTS, Regression, final_rates
from survlgd.models.remainder import check_same_basis
from survlgd.models.training import members, sharing
from survlgd.models.zhang_thomas import ZhangThomas
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import INTERCEPT, Estimates, Scaling
from survlgd.numerics.measures import Stability
from survlgd.numerics.newton import invert
from survlgd.numerics.regression import Rows, penalty
from survlgd.options import public
from survlgd.parallel import single_blas
from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.regressors.estimator import Regressor, inference
from survlgd.regressors.interface import Unchecked
from survlgd.wording import of_models

# The steps of numerical derivatives: small against curvature, and large against rounding.
_COEFFICIENT_STEP = 1e-3  # of its standard error
_COVARIATE_STEP = 1e-6  # of its size
_MIN_TAIL = 1e-15  # keeps a normal quantile finite
_WORM_Z = 1.96  # the conventional two-sided 95% limit
_MAX_LEVELS_NAMED = 20


def _design(model: PortfolioModel, purpose: str) -> Design:
    design = Fitted(model, purpose).design
    if design is None or not (design.names or design.followed):
        raise InputError(f"{purpose} needs covariates, and this {model.name} model has none.")
    return design


def _coefficients(model: PortfolioModel, purpose: str) -> tuple[Estimates, list[str]]:
    estimates, names = Fitted(model, purpose).estimates()
    if not (estimates.columns != INTERCEPT).any():
        raise InputError(f"{purpose} needs coefficients of covariates, and this {model.name} model has none.")
    return estimates, names


def _accounts_used(model: PortfolioModel, book: Book) -> tuple[Array, Array]:
    """The rows of this book that such a model learns from, and every account's rate."""
    used = members(book.ledger, "observed")
    rates = book.ledger.recovery_rate
    if isinstance(model, Regression):
        used = members(book.ledger, COHORTS[model.sample])
        rates = final_rates(model, book)
    if not used.any():
        raise InputError(
            f"This book has no account that {model.name} can use. Pass the one it was fitted on."
        )
    return np.flatnonzero(used), rates


@public
def bias_by_segment(model: PortfolioModel, book: Portfolio) -> pd.DataFrame:
    """Predicted against observed recovery, for the book and for each level or fifth of each covariate.

    Observed is the segment's own recovery curve at the horizon. A regression is held to the accounts that it
    learns from instead, which by default are the complete ones.

    Args:
        book: a `Portfolio` at the model's horizon: the one that it was fitted on, or another.

    Returns:
        A row for `all` and for each segment: covariate, segment, accounts, how many are complete, predicted,
        observed, their gap and its std_error; and biased, for a gap of over 3 points that chance does not
        explain. The model's covariates come first, and then the book's other usable ones.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> table = survlgd.bias_by_segment(survlgd.Cox("utilisation").fit(book), book)
        >>> table.loc[table["covariate"] == "housing", "segment"].tolist()
        ['other', 'owner', 'tenant']
    """
    fitted = Fitted(unfrozen(model), "bias_by_segment")
    known = sealed(book, "bias_by_segment")
    check_same_basis(fitted.model.training_, known)
    sample = fitted.preprocessor.rows_of(known)
    usable, _ = default_terms(sample, sample.survey(candidates(sample)), known.settings.known_later)
    own = fitted.preprocessor.kinds
    others = {name: sample.kind(name) for (term,) in usable for name in term.variables if name not in own}
    with single_blas():
        # Apart, so that the model's own covariates are judged exactly as its fit judged them.
        of_model = fitted.bias(known, own)
        of_others = fitted.bias(known, others).iloc[1:]
    return pd.concat([of_model, of_others[of_others["covariate"].isin(list(others))]], ignore_index=True)


@public
def wald_test(model: PortfolioModel, terms: Sequence[str] | None = None) -> pd.DataFrame:
    """Test whether a term's coefficients are all 0.

    A term is tested in every part that has it. Separated coefficients have no standard error, and are left
    out of the statistic and of `df`.

    Args:
        terms: whole terms or single coefficients, by name. By default every term.

    Returns:
        A row for each, and `all` for them together: term, statistic, df and p_value.
    """
    estimates, names = _coefficients(model, "A Wald test")
    design = _design(model, "A Wald test")
    slopes = estimates.columns != INTERCEPT
    whole = {
        term_name(term): np.isin(estimates.columns, columns)
        for part in design.parts
        for term, columns in design.terms(part).items()
    }
    groups = whole
    if terms is not None:
        wanted = [terms] if isinstance(terms, str) else list(terms)
        groups = {name: whole.get(name, np.array(names) == name) for name in wanted}
        unknown = [name for name in wanted if name not in whole and name not in names]
        if unknown or not wanted:
            raise InputError(f"The model has no term {listed(unknown)}. Choose among {listed(whole, 30)}.")
        slopes = np.logical_or.reduce(list(groups.values()))
    rows = [(name, *_wald(estimates, chosen)) for name, chosen in [*groups.items(), ("all", slopes)]]
    return pd.DataFrame(rows, columns=["term", "statistic", "df", "p_value"])


def _wald(estimates: Estimates, chosen: Array) -> tuple[float, int, float]:
    errors = estimates.std_errors
    at = np.flatnonzero(chosen & np.isfinite(errors) & (errors > 0))
    if not len(at):
        return 0.0, 0, 1.0
    z = estimates.values[at] / errors[at]
    correlation = estimates.covariance[np.ix_(at, at)] / np.outer(errors[at], errors[at])
    statistic = float(z @ invert(correlation) @ z)
    return statistic, len(at), float(special.chdtrc(len(at), statistic))


@public
def partial_effects(model: PortfolioModel, book: Portfolio) -> pd.DataFrame:
    """The average change in the predicted rate, per unit of a number or from a reference level.

    A column acts through every term that reads it. Errors are by the delta method; for a Cox model they hold
    the baseline fixed.

    Args:
        book: the accounts to average over.

    Returns:
        A row for each column or level: term, estimate, std_error, z, p_value, low and high.
    """
    estimates, _ = _coefficients(model, "A partial effect")
    if isinstance(model, ZhangThomas) and model.quantile_ != "mean":
        raise InputError("A quantile moves in steps, so it has no slope. Fit with quantile='mean'.")
    design = _design(model, "A partial effect")
    if design.followed:
        raise InputError(
            f"current({design.followed[0]}) changes during a workout, so no one effect can be given. "
            "Compare predictions under two scenarios, or fit with its value at default."
        )
    known = sealed(book, "partial_effects")
    rows, _ = _accounts_used(model, known)
    frame = Fitted(model).preprocessor.rows_of(known).frame[list(design.kinds)].take(rows)
    weights = known.ledger.weights(model.weighting)[rows]
    means = np.average(design.matrix(Sample(frame)), axis=0, weights=weights)
    steps = np.diag(np.where(estimates.unbounded, 0, estimates.std_errors) * _COEFFICIENT_STEP)
    perturbed = [[_perturbed(model, sign * step, means) for sign in (1, -1)] for step in steps]
    table = []
    for name, before, after, unit in _contrasts(design, frame):

        def effect(candidate: PortfolioModel, pair: tuple[Sample, Sample] = (before, after)) -> Array:
            return Fitted(candidate).rates(pair[1]) - Fitted(candidate).rates(pair[0])

        share = weights * np.isfinite(unit) / (weights @ np.isfinite(unit)) / np.nan_to_num(unit, nan=1)
        with sharing():
            changes = np.array([share @ (effect(up) - effect(down)) / 2 for up, down in perturbed])
            slope = np.divide(changes, np.diag(steps), out=np.zeros(len(changes)), where=np.diag(steps) > 0)
            table.append((name, share @ effect(model), np.sqrt(max(slope @ estimates.covariance @ slope, 0))))
    terms, effects, errors = zip(*table, strict=True) if table else ((), (), ())
    return pd.DataFrame({"term": terms} | inference(np.array(effects), np.array(errors)))


def _contrasts(design: Design, frame: pd.DataFrame) -> Iterator[tuple[str, Sample, Sample, Array]]:
    """Each effect's name, the accounts before and after the change, and the size of the change."""
    sample = Sample(frame)
    ones = np.ones(len(frame))
    levels = {f.expression.bare_column: f.levels.names for f in design.factors.values() if f.levels}

    def setting(name: str, value: object) -> Sample:
        return Sample(frame.assign(**{name: value}))

    for name, kind in design.kinds.items():
        if kind == "category":
            base, *others = levels.get(name) or sorted(sample.labels(name).counts())
            for level in others:
                yield f"{name}[T.{level}]", setting(name, base), setting(name, level), ones
        elif np.isin((values := sample.numbers(name))[~np.isnan(values)], (0, 1)).all():
            yield name, setting(name, 0.0), setting(name, 1.0), ones
        elif steps := [
            text
            for text, f in design.factors.items()
            if name in f.expression.variables and (f.levels or f.expression.steps)
        ]:
            warn(of_models.no_partial_effect(name, steps[0]))
        else:
            typical = np.nanmedian(np.abs(values)) or np.nanstd(values)
            step = _COVARIATE_STEP * np.maximum(np.abs(values), typical)
            yield name, sample, setting(name, values + step), step


def _perturbed(model: PortfolioModel, change: Array, means: Array) -> PortfolioModel:
    changed = holder = copy.copy(model)
    if isinstance(changed, Regression):
        holder = changed.regressor_ = copy.copy(changed.regressor_)
    holder.estimates_ = replace(holder.estimates_, values=holder.estimates_.values + change)
    if isinstance(changed, CoxFamily):  # the baseline belongs to the mean account
        changed.centre_ += float(change @ means[changed.estimates_.columns])
    return changed


@public
def variance_inflation(model: PortfolioModel, book: Portfolio) -> pd.DataFrame:
    """1 / (1 - R²) of each column on the others. Infinite for one that the fit drops.

    Args:
        book: the book that the model was fitted on.

    Returns:
        A row for each column: term and vif.
    """
    design = _design(model, "Variance inflation")
    known = sealed(book, "variance_inflation")
    rows, rates = _accounts_used(model, known)
    X = design.matrix(Fitted(model).preprocessor.rows_of(known, rows))
    scaling = Scaling.learn(Rows(X, rates[rows], known.ledger.weights(model.weighting)[rows]).blocks())
    kept = scaling.independent(np.arange(X.shape[1]))
    factors = np.full(X.shape[1], np.inf)
    factors[kept] = np.diag(invert(scaling.correlation[np.ix_(kept, kept)]))
    return pd.DataFrame({"term": design.names, "vif": factors})


def has_likelihood(model: PortfolioModel) -> bool:
    regressor = getattr(Fitted(model).model, "regressor_", None)
    return isinstance(regressor, Regressor) and Unchecked(regressor).has_likelihood


def _regressor_with_likelihood(model: PortfolioModel, purpose: str) -> Regressor:
    if not has_likelihood(model):
        raise InputError(
            f"{purpose} needs a likelihood of the recovery rate, and {model.name} has none. "
            "Use wald_test, or compare models out of sample."
        )
    regressor: Regressor = model.regressor_
    return regressor


@public
def fit_statistics(model: PortfolioModel) -> pd.DataFrame:
    """Log-likelihood, AIC and BIC. Weights are scaled to add up to the effective number of accounts.

    Args:
        model: a fitted model with a likelihood of the recovery rate, such as `tobit`.

    Returns:
        One row: model, accounts, effective_accounts, parameters, log_likelihood, aic and bic.
    """
    regressor = _regressor_with_likelihood(model, "AIC")
    value, parameters = Unchecked(regressor).log_likelihood()
    size = regressor.effective_accounts_
    counts = {"accounts": regressor.accounts_, "effective_accounts": size, "parameters": parameters}
    criteria = {name: penalty(name, size) * parameters - 2 * size * value for name in ("aic", "bic")}
    return pd.DataFrame([{"model": model.name, **counts, "log_likelihood": size * value, **criteria}])


@public
def quantile_residuals(model: PortfolioModel, book: Portfolio, seed: int = 0) -> pd.DataFrame:
    """Dunn and Smyth's randomised residuals, standard normal where the model is right.

    Args:
        model: a fitted model with a likelihood of the recovery rate.

    Returns:
        By account_id: residual; expected, the normal quantile of its rank, for a QQ plot; and their
        difference, deviation, with its pointwise 95% limit, band, for a worm plot.
    """
    regressor = _regressor_with_likelihood(model, "A quantile residual")
    known = sealed(book, "quantile_residuals")
    fitted = Fitted(model)
    rows, rates = _accounts_used(model, known)
    X = fitted.matrix(fitted.preprocessor.rows_of(known, rows))
    below, up_to = Unchecked(regressor).probability_interval(X, rates[rows])
    chance = np.empty(len(known))
    chance[known.id_order] = np.random.default_rng(check_seed(seed)).random(len(known))
    residual = special.ndtri(np.clip(below + chance[rows] * (up_to - below), _MIN_TAIL, 1 - _MIN_TAIL))
    level = (np.argsort(np.argsort(residual)) + 0.5) / len(rows)
    expected = special.ndtri(level)
    band = _WORM_Z * np.sqrt(2 * np.pi * level * (1 - level) / len(rows)) * np.exp(expected**2 / 2)
    columns = {"residual": residual, "expected": expected, "deviation": residual - expected, "band": band}
    return pd.DataFrame(columns, known.ids[rows])


@public
def drift(model: PortfolioModel, data: Any) -> pd.DataFrame:
    """How far some accounts have moved from those that a model learned on.

    Returns:
        A row for each covariate: its population stability index psi; drifted, for an index above 0.25 that
        chance does not explain; the counts of missing, unseen and clipped values; and the unseen_levels.
    """
    table = stability_table(model, data)
    table.insert(2, "drifted", table.pop("light") == "red")
    return table


def stability_table(model: PortfolioModel, data: Any) -> pd.DataFrame:
    """The table of `drift`, with each covariate's traffic light."""
    fitted = Fitted(model, "drift")
    design = fitted.design
    sample = Sample(fitted.preprocessor.frame(data))
    rows = []

    def shift_of(shares: Array, counts: Array, pooled_levels: int = 0) -> Stability:
        return Stability.of(np.round(shares * model.training_.accounts, 6), counts, pooled_levels)

    def add(name: str, shift: Stability, missing: int, unseen: dict[str, int], clipped: int) -> None:
        named = ", ".join(list(unseen)[:_MAX_LEVELS_NAMED])
        rows.append((name, shift.psi, shift.light, missing, sum(unseen.values()), named, clipped))

    if design is not None and len(sample):
        design.check_columns(sample)
        for name, number in design.numbers.items():
            values = sample.numbers(name)
            counts = bin_counts(values, number.edges)
            add(name, shift_of(number.shares, counts), int(counts[-1]), {}, number.count_clipped(values))
        for text, factor in design.factors.items():
            if (levels := factor.levels) is not None:
                labels = design.labels(sample, text)
                counts = np.bincount(levels.codes(labels), minlength=len(levels.names) + 1)
                shares = np.append(levels.shares, max(1 - levels.shares.sum(), 0))
                shift = shift_of(shares, counts, levels.nearly_common())
                add(text, shift, labels.counts()[labels.names[-1]], levels.unseen(labels), 0)
    return pd.DataFrame(
        rows, columns=["covariate", "psi", "light", "missing", "unseen", "unseen_levels", "clipped"]
    )
