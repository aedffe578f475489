"""What a model writes its recovery rate in SQL with: its columns, linear indices, links and trees."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survlgd.design.matrix import Design
from survlgd.models.sql_arithmetic import Sql, Value, all_of, at_most, case, exp, expit, fill, total
from survlgd.models.sql_design import DesignSql, Table
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates

Leaves = list[tuple[list[Sql], float]]  # in order; each with only the left turns on its way

# Hart's rational approximation of the normal tail, and the |z| from which a continued fraction takes over.
_HART_TOP = (
    220.206867912376,
    221.213596169931,
    112.079291497871,
    33.912866078383,
    6.37396220353165,
    0.700383064443688,
    0.0352624965998911,
)
_HART_BOTTOM = (
    440.413735824752,
    793.826512519948,
    637.333633378831,
    296.564248779674,
    86.7807322029461,
    16.064177579207,
    1.75566716318264,
    0.0883883476483184,
)
_HART_LIMIT = 7.07
_HART_FRACTION_END = 0.65  # it stands for the fraction's later terms


@dataclass(frozen=True)
class ModelSql:
    """One model's view of the table that is scored."""

    table: Table
    design: Design | None
    encoded: bool = True  # or else each category is one column of codes

    @cached_property
    def X(self) -> list[Sql]:
        if self.design is None:
            return []
        design = DesignSql(self.design, self.table)
        return design.matrix() if self.encoded else design.unencoded()

    def keep(self, value: Value, title: str = "value") -> Sql:
        """For a value that is used more than once, so that it is written and computed once."""
        return self.table.query.keep(value, title)

    def linear(
        self, intercept: float, slopes: Array, X: Sequence[Sql], title: str = "linear predictor"
    ) -> Sql:
        terms = [slope * column for slope, column in zip(slopes, X, strict=False) if slope]
        return self.keep(total([intercept, *terms]), title)

    def index(self, estimates: Estimates, part: str = "main", X: Sequence[Sql] | None = None) -> Sql:
        """a + x'b of one part."""
        X = self.X if X is None else X
        width = max(len(X), estimates.columns.max(initial=0) + 1)
        title = "linear predictor" if part == "main" else f"linear predictor {part}"
        return self.linear(estimates.intercepts(part).sum(), estimates.slopes(part, width), X, title)

    def inverse_link(self, name: str, z: Sql) -> Sql:
        if name == "probit":
            return self.normal_cdf(z)
        return {"logit": expit(z), "loglog": exp(-exp(-z)), "cloglog": 1 - exp(-exp(z))}[name]

    def normal_cdf(self, value: Value) -> Sql:
        """Few engines have it. This is right to about 1e-15."""
        value = self.keep(value)
        z = self.keep(fill("ABS({})", value))
        near = _polynomial(_HART_TOP, z) / _polynomial(_HART_BOTTOM, z)
        far = 1 / (z + 1 / (z + 2 / (z + 3 / (z + 4 / (z + _HART_FRACTION_END))))) / np.sqrt(2 * np.pi)
        tail = self.keep(case([(at_most(z, _HART_LIMIT), near)], far) * exp(-0.5 * z * z))
        return case([(at_most(value, 0.0), tail)], 1 - tail)


def leaf_value(leaves: Leaves) -> Sql:
    """Flat, since engines limit how deeply a CASE may nest. A right turn is any that no earlier leaf took."""
    *earlier, (_, last) = leaves
    return case([(all_of(turns), value) for turns, value in earlier], last)


def _polynomial(coefficients: Sequence[float], z: Sql) -> Sql:
    return total(
        fill(" * ".join(["{}"] * (power + 1)), weight, *[z] * power)
        for power, weight in enumerate(coefficients)
    )
