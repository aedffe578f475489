"""Every figure of the reports. Each draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from survlgd.report.figures.comparison import accuracy_curves, calibration, over_time, r2_intervals
from survlgd.report.figures.data import (
    curves_by_segment,
    curves_by_vintage,
    distribution,
    recovery_curve,
    triangle,
    waterfall,
    workout_lengths,
)
from survlgd.report.figures.forecast import backtest_by_month, backtest_by_vintage, cash_by_month
from survlgd.report.figures.models import (
    account_curves,
    baseline,
    coefficients,
    drivers,
    mixture,
    qq,
    search,
    tree,
    worm,
)
from survlgd.report.figures.regulatory import (
    elbe,
    estimated_and_realised,
    lgd_bridge,
    lgd_by_year,
    loss_capture,
    pool_estimates,
    recovery_period,
    stability,
)

__all__ = [
    "account_curves",
    "accuracy_curves",
    "backtest_by_month",
    "backtest_by_vintage",
    "baseline",
    "calibration",
    "cash_by_month",
    "coefficients",
    "curves_by_segment",
    "curves_by_vintage",
    "distribution",
    "drivers",
    "elbe",
    "estimated_and_realised",
    "lgd_bridge",
    "lgd_by_year",
    "loss_capture",
    "mixture",
    "over_time",
    "pool_estimates",
    "qq",
    "r2_intervals",
    "recovery_curve",
    "recovery_period",
    "search",
    "stability",
    "tree",
    "triangle",
    "waterfall",
    "workout_lengths",
    "worm",
]
