"""Loan recovery rates and loss given default, from open and closed workouts.

The public interface is the names here, `survlgd.regressors`, `survlgd.figures` and `survlgd.spark`.
Each name loads when it is first used, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from survlgd._version import __version__ as __version__

if TYPE_CHECKING:  # for editors and type checkers
    from survlgd.errors import FitError, InputError, SurvlgdError, SurvlgdWarning
    from survlgd.evaluation.comparison import Comparison, compare
    from survlgd.export.sql import to_sql
    from survlgd.forecasting.forecast import Forecast, forecast, forecast_record
    from survlgd.models.aft import LogLogisticAFT, WeibullAFT
    from survlgd.models.base import PortfolioModel
    from survlgd.models.boosted import Boosted
    from survlgd.models.chain_ladder import ChainLadder
    from survlgd.models.competing_risks import CompetingRisks
    from survlgd.models.cox import Cox
    from survlgd.models.cox_variants import HighLowCox, PseudoCox
    from survlgd.models.diagnostics import (
        bias_by_segment,
        drift,
        fit_statistics,
        partial_effects,
        quantile_residuals,
        variance_inflation,
        wald_test,
    )
    from survlgd.models.distributions import (
        Beinf,
        InflatedBeta,
        InflatedBetaFixed,
        OrdinalCloglog,
        OrdinalLogit,
        OrdinalLoglog,
    )
    from survlgd.models.interface import Frozen
    from survlgd.models.rating_system import RatingSystem
    from survlgd.models.registry import list_models, make_model
    from survlgd.models.regression_model import RegressionModel
    from survlgd.models.regressions import (
        FractionalCloglog,
        FractionalLogit,
        FractionalLoglog,
        FractionalProbit,
        Linear,
        LinearStepwise,
        Logit,
        LogitProducts,
        Mean,
        Tobit,
        Tree,
    )
    from survlgd.models.saving import load_model
    from survlgd.models.selection import backward_elimination, screen
    from survlgd.models.zhang_thomas import ZhangThomas, ZhangThomasGrouped
    from survlgd.portfolio.discounting import collateral_rate, lgd_by_rate
    from survlgd.portfolio.portfolio import Portfolio, read_portfolio
    from survlgd.portfolio.simulation import SimulatedBook, SimulatedTape, simulate, simulate_tape
    from survlgd.portfolio.tape import Tape, read_tape
    from survlgd.pricing.price import Price, price
    from survlgd.regulatory.calibration import Calibration, calibrate
    from survlgd.regulatory.validation import Validation, validate
    from survlgd.report.output import write_results

__all__ = [
    "Beinf",
    "Boosted",
    "Calibration",
    "ChainLadder",
    "Comparison",
    "CompetingRisks",
    "Cox",
    "FitError",
    "Forecast",
    "FractionalCloglog",
    "FractionalLogit",
    "FractionalLoglog",
    "FractionalProbit",
    "Frozen",
    "HighLowCox",
    "InflatedBeta",
    "InflatedBetaFixed",
    "InputError",
    "Linear",
    "LinearStepwise",
    "LogLogisticAFT",
    "Logit",
    "LogitProducts",
    "Mean",
    "OrdinalCloglog",
    "OrdinalLogit",
    "OrdinalLoglog",
    "Portfolio",
    "PortfolioModel",
    "Price",
    "PseudoCox",
    "RatingSystem",
    "RegressionModel",
    "SimulatedBook",
    "SimulatedTape",
    "SurvlgdError",
    "SurvlgdWarning",
    "Tape",
    "Tobit",
    "Tree",
    "Validation",
    "WeibullAFT",
    "ZhangThomas",
    "ZhangThomasGrouped",
    "backward_elimination",
    "bias_by_segment",
    "calibrate",
    "collateral_rate",
    "compare",
    "drift",
    "fit_statistics",
    "forecast",
    "forecast_record",
    "lgd_by_rate",
    "list_models",
    "load_model",
    "make_model",
    "partial_effects",
    "price",
    "quantile_residuals",
    "read_portfolio",
    "read_tape",
    "screen",
    "simulate",
    "simulate_tape",
    "to_sql",
    "validate",
    "variance_inflation",
    "wald_test",
    "write_results",
]
# From the lightest up: a name is looked for in this order.
_HOMES = (
    "errors",
    "portfolio.portfolio",
    "portfolio.simulation",
    "portfolio.discounting",
    "portfolio.tape",
    "models.base",
    "models.registry",  # it imports every model
    "models.saving",
    "models.interface",
    "models.diagnostics",
    "models.selection",
    "evaluation.comparison",
    "forecasting.forecast",
    "pricing.price",
    "regulatory.calibration",
    "regulatory.validation",
    "export.sql",
    "report.output",
)
_PACKAGES = ("figures", "regressors", "spark")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"survlgd.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'survlgd' has no attribute {name!r}")
    homes = (importlib.import_module(f"survlgd.{home}") for home in _HOMES)
    globals()[name] = next(getattr(home, name) for home in homes if hasattr(home, name))
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES, "__version__"]
