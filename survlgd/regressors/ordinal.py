"""The cumulative model of six LGD grades."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from survlgd.errors import FitError, check_choice
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.likelihoods import LINKS
from survlgd.numerics.measures import LGD_CUTS, lgd_grade
from survlgd.numerics.regression import OrdinalProblem, Rows
from survlgd.options import public
from survlgd.regressors.estimator import SingleIndex, all_columns
from survlgd.wording import of_designs

OrdinalLink = Literal["logit", "cloglog", "loglog"]
_GRADES = len(LGD_CUTS) + 1


@public
class OrdinalRegressor(SingleIndex):
    """P(grade <= j) = G(cut_j + x'b), with grade 1 the lowest LGD.

    Args:
        link: the G: "logit", "cloglog" or "loglog".
    """

    _has_likelihood = True

    def __init__(self, link: OrdinalLink = "logit") -> None:
        self.link = link

    @property
    def cuts_(self) -> Array:
        """The cuts between the grades, on the scale of the link."""
        return self.estimates_.intercepts("cuts")

    def _fit(self, rows: Rows) -> Estimates:
        check_choice("link", self.link, get_args(OrdinalLink))
        self.grades_, grade = np.unique(lgd_grade(rows.y), return_inverse=True)
        if len(self.grades_) < 2:
            raise FitError(
                f"Every account is in LGD grade {self.grades_[0] + 1}, so there is no order to model."
            )
        if len(self.grades_) < _GRADES:
            empty = np.setdiff1d(np.arange(_GRADES), self.grades_) + 1
            self.notes_.append(of_designs.empty_lgd_grades(empty.tolist()))
        weight = np.bincount(grade, rows.weights)
        link = LINKS[self.link]
        self.grade_rates_ = np.bincount(grade, rows.weights * rows.y) / weight
        problem = OrdinalProblem(replace(rows, y=grade).blocks(), all_columns(rows), len(weight))
        cuts = link.index(np.cumsum(weight)[:-1] / weight.sum())
        return problem.fit(likelihoods.ordinal(link, len(weight)), *cuts)

    def _terms(self) -> list[str]:
        cuts = [f"{below}|{above}" for below, above in pairwise(self.grades_ + 1)]
        return cuts + super()._terms()[len(cuts) :]

    def _chances(self, X: Array) -> Array:
        up_to = LINKS[self.link].mean(self.estimates_.index("main", X)[:, None] + self.cuts_)
        chances = np.zeros((len(X), _GRADES))
        chances[:, self.grades_] = np.diff(up_to, axis=1, prepend=0, append=1)
        return chances

    def predict_grades(self, X: Any) -> pd.DataFrame:
        """The chance of each LGD grade.

        Args:
            X: rows x covariates, all numbers.

        Returns:
            For each row of X, columns 1 (an LGD below 10%) to 6 (90% and over).
        """
        return self._grade_table(self._checked(X))

    def _grade_table(self, X: Array) -> pd.DataFrame:
        return pd.DataFrame(self._chances(X), columns=pd.RangeIndex(1, _GRADES + 1, name="grade"))

    def _predict(self, X: Array) -> Array:
        return np.clip(self._chances(X)[:, self.grades_] @ self.grade_rates_, 0, 1)

    def _probability_interval(self, X: Array, y: Array) -> tuple[Array, Array]:
        chances = self._chances(X)
        at = (np.arange(len(y)), lgd_grade(y))
        lower_rates = 1 - np.cumsum(chances, axis=1)[at]  # a higher grade is a lower rate
        return lower_rates, lower_rates + chances[at]
