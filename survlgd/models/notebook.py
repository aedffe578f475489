"""How a model shows in a notebook."""

from typing import Any

from survlgd.display import html_table


def as_html(model: Any) -> str:
    if not model.__sklearn_is_fitted__():
        return html_table(model.name, {"not fitted:": repr(model)})
    facts = {
        "formula": model.formula_,
        "horizon": f"{model.horizon_} months",
        "weighting": model.weighting,
        "accounts": f"{model.training_.accounts:,}",
    }
    table = model.coefficients()
    return html_table(model.name, facts, table if len(table) else None)
