"""Actual over expected cash by vintage and age, explained by a vintage factor and a calendar factor.

Each factor is an AR(1) series around 0, on a quasi-Poisson likelihood. Each age has a free level, and each
vintage a noise of known size, since the same accounts pay month after month. Both are integrated out.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg, sparse

from survlgd.numerics.blocks import Array

_SPREADS = (0.02, 0.04, 0.07, 0.11, 0.17, 0.26, 0.4, 0.6)
_MEMORIES = (0.5, 0.8, 0.92, 0.97)
_CHANCE_OF_NONE = 0.5
_CLEAR_ODDS = 5  # before a factor moves the estimate. The band takes every choice by its chance
_PASSES = 3
_HYPER_DRAWS = 10


@dataclass(frozen=True)
class Process:
    spread: float
    memory: float

    def root(self, count: int) -> Array:
        """The matrix that turns independent shocks into the series."""
        lag = np.subtract.outer(np.arange(count), np.arange(count))
        root = np.tril(self.memory ** np.abs(lag)) * self.spread
        root[:, 1:] *= np.sqrt(1 - self.memory**2)
        return np.asarray(root)

    def continued(self, series: Array, shocks: Array) -> Array:
        """`series` and `shocks` are draws x months; the result has the months of both."""
        steps = shocks.shape[1]
        ahead = (
            series[:, -1:] * self.memory ** np.arange(1, steps + 1) + shocks @ self.root(steps + 1)[1:, 1:].T
        )
        return np.hstack([series, ahead])


_NONE = Process(0.0, 0.5)
_CHOICES = (_NONE, *(Process(*pair) for pair in product(_SPREADS, _MEMORIES)))
_LOG_PRIOR = np.log([_CHANCE_OF_NONE, *[(1 - _CHANCE_OF_NONE) / (len(_CHOICES) - 1)] * (len(_CHOICES) - 1)])


@dataclass(frozen=True)
class Factors:
    """Logs, by month from the first vintage's. The first row is the estimate, and the others are draws."""

    vintage: Array
    calendar: Array
    moves: bool  # whether the estimate is anything but 0


def fit_factors(
    actual: Array,
    expected: Array,
    dispersion: Array,
    noise: Array,
    months: int,
    draws: int,
    random: np.random.Generator,
) -> Factors:
    """Row v and column t of the tables fall in month v + t + 1. The factors are continued to `months`."""
    problem = _Problem(actual, expected, dispersion, noise)
    chosen = [0, 0]
    for _ in range(_PASSES):
        scores = [problem.choose(chosen, side) for side in (1, 0)][::-1]
        problem.update(*(_CHOICES[at] for at in chosen))
    processes = [_with_mean_memory(_CHOICES[at], score) for at, score in zip(chosen, scores, strict=True)]
    best = problem.series(processes, 1, months, None)
    rows = [best]
    for _ in range(_HYPER_DRAWS):  # the variances are estimates too
        chances = (np.exp(score - score.max()) for score in scores)
        drawn = [_CHOICES[random.choice(len(_CHOICES), p=chance / chance.sum())] for chance in chances]
        rows.append(problem.series(drawn, draws // _HYPER_DRAWS, months, random))
    vintage, calendar = (np.vstack(side) for side in zip(*rows, strict=True))
    return Factors(vintage, calendar, any(chosen))


def _with_mean_memory(process: Process, scores: Array) -> Process:
    """A few years of data say little of the memory, and the likeliest one would carry a swing too far."""
    chances = np.exp(scores[1:] - scores[1:].max())
    return Process(process.spread, float(np.average([each.memory for each in _CHOICES[1:]], weights=chances)))


class _Problem:
    def __init__(self, actual: Array, expected: Array, dispersion: Array, noise: Array) -> None:
        vintage, age = np.nonzero(expected > 0)
        count = self.count = len(actual)
        self.actual = actual[vintage, age]
        self.expected = expected[vintage, age]
        self.dispersion = dispersion[age]
        # The two factors, then what is integrated out: each vintage's noise and each age's level.
        places = np.column_stack([vintage, count + vintage + age + 1, 2 * count + vintage, 3 * count + age])
        self.design = sparse.csr_array(
            (np.ones(places.size), places.ravel(), np.arange(0, places.size + 1, 4)),
            (len(age), 3 * count + actual.shape[1]),
        )
        self.prior = np.append(1 / np.maximum(noise, 1e-8), np.full(actual.shape[1], 0.1))
        level = actual.sum(axis=0) / np.maximum(expected.sum(axis=0), 1e-300)
        self._linearise(np.log(np.clip(level, 0.05, 20))[age])

    def _linearise(self, index: Array) -> None:
        mean = self.expected * np.exp(index)
        weight = mean / self.dispersion
        information = (self.design.T @ (self.design * weight[:, None])).toarray()
        score = self.design.T @ (weight * index + (self.actual - mean) / self.dispersion)
        cut = 2 * self.count
        others = linalg.cho_factor(information[cut:, cut:] + np.diag(self.prior))
        self.response = linalg.cho_solve(others, information[cut:, :cut])
        self.alone = linalg.cho_solve(others, score[cut:])
        self.information = information[:cut, :cut] - information[:cut, cut:] @ self.response
        self.score = score[:cut] - information[:cut, cut:] @ self.alone

    def _posterior(self, vintage: Process, calendar: Process) -> tuple[Array, Array, Array]:
        """The prior's root, the Cholesky factor of the shocks' precision, and their half-solved score."""
        root = linalg.block_diag(vintage.root(self.count), calendar.root(self.count))
        factor = np.linalg.cholesky(root.T @ self.information @ root + np.eye(len(root)))
        return root, factor, linalg.solve_triangular(factor, root.T @ self.score, lower=True)

    def choose(self, chosen: list[int], side: int) -> Array:
        """Sets one factor's process by marginal likelihood, and returns every choice's log posterior."""
        own, other = (slice(at * self.count, (at + 1) * self.count) for at in (side, 1 - side))
        # With the other factor integrated out, each choice needs a matrix of half the size.
        root = _CHOICES[chosen[1 - side]].root(self.count)
        cross = self.information[own, other] @ root
        precision = root.T @ self.information[other, other] @ root + np.eye(self.count)
        information = self.information[own, own] - cross @ np.linalg.solve(precision, cross.T)
        score = self.score[own] - cross @ np.linalg.solve(precision, root.T @ self.score[other])
        evidence = [0.0]
        by_memory = {}
        for memory in _MEMORIES:
            root = Process(1.0, memory).root(self.count)
            values, vectors = np.linalg.eigh(root.T @ information @ root)
            by_memory[memory] = np.maximum(values, 0), (vectors.T @ (root.T @ score)) ** 2
        for process in _CHOICES[1:]:
            values, squares = (process.spread**2 * part for part in by_memory[process.memory])
            evidence.append(float((squares / (1 + values) - np.log1p(values)).sum() / 2))
        posterior = evidence + _LOG_PRIOR
        some = np.logaddexp.reduce(posterior[1:]) > posterior[0] + np.log(_CLEAR_ODDS)
        chosen[side] = 1 + int(posterior[1:].argmax()) if some else 0
        return np.asarray(posterior)

    def update(self, vintage: Process, calendar: Process) -> None:
        root, factor, half = self._posterior(vintage, calendar)
        factors = root @ linalg.solve_triangular(factor.T, half)
        self._linearise(
            np.clip(self.design @ np.append(factors, self.alone - self.response @ factors), -4, 4)
        )

    def series(
        self, processes: list[Process], draws: int, months: int, random: np.random.Generator | None
    ) -> list[Array]:
        """Without `random`, the estimate."""

        def shocks(count: int) -> Array:
            return np.zeros((draws, count)) if random is None else random.normal(size=(draws, count))

        root, factor, half = self._posterior(*processes)
        both = (root @ linalg.solve_triangular(factor.T, (half + shocks(len(half))).T)).T
        ahead = months - self.count
        pairs = zip(processes, np.hsplit(both, 2), strict=True)
        series = [process.continued(past, shocks(ahead)) for process, past in pairs]
        if random is None:  # the mean of a factor that is still to come, and not its median
            calendar = processes[1]
            series[1][:, self.count :] += (
                calendar.spread**2 * (1 - calendar.memory ** (2 * np.arange(1, ahead + 1))) / 2
            )
        return series
