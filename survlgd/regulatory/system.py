"""From a calibration to the rating system that goes into production."""

import numpy as np
import pandas as pd

from survlgd.models.rating_system import FIGURES, GRID, LossBasis, RatingSystem
from survlgd.models.training import InMemory, Training
from survlgd.portfolio.book import Book
from survlgd.regulatory.economic import Economic
from survlgd.regulatory.pools import Pools
from survlgd.regulatory.settings import CalibrationSettings


def rating_system_of(
    book: Book,
    economic: Economic,
    pools: Pools,
    estimates: pd.DataFrame,
    elbe: pd.DataFrame,
    settings: CalibrationSettings,
) -> RatingSystem:
    downturn = estimates["downturn"].fillna(estimates["long_run_average"])
    table = estimates.assign(
        downturn=downturn, margin=(estimates["downturn_with_margin"] - downturn).fillna(0)
    )
    unreached = pd.Index(pools.names).difference(table["pool"])
    # A model's pool may have no default of its own, and is then rated as the book is.
    table = pd.concat(
        [
            table.iloc[:-1],
            table.iloc[[-1] * len(unreached)].assign(pool=unreached, defaults=0),
            table.iloc[-1:],
        ]
    )
    basis = LossBasis(
        preset=settings.preset,
        rate_source=economic.source,
        rate=float(np.max(economic.rate)) if economic.source == "one" else economic.add_on,
        indirect_cost_share=settings.indirect_costs / float(economic.defaults.ead.sum()),
        cost_key=settings.cost_key,
        drawings_in_ead=settings.drawings_in_ead,
        costs_in_ead=settings.costs_in_ead,
        merge_months=settings.merge_months,
    )
    return RatingSystem(
        model=pools.model,
        pool_column=settings.pool,
        cuts=np.zeros(0) if pools.edges is None else pools.edges,
        pools=table[list(FIGURES)].reset_index(drop=True),
        elbe=elbe[list(GRID)].head(0 if book.ledger.paid is None else len(elbe)),
        basis=basis,
        training_=Training.of(InMemory(book), "account"),
    )
