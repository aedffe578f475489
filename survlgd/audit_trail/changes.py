"""`changes`: the roll-forward between two forecasts, and the bridge between two calibrations."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from survlgd.audit_trail.runs import Run, differences, restatements
from survlgd.display import money_range, percent, rough_money
from survlgd.errors import InputError, collecting_warnings, counted, in_words, warn
from survlgd.io.provenance import Source
from survlgd.numerics.blocks import Array
from survlgd.options import public
from survlgd.portfolio.audit.findings import announced
from survlgd.portfolio.flows import MATERIALITY, TOLERANCE, discount
from survlgd.result import Answer, Outline, Result
from survlgd.wording import of_answers

_ALL = "all"
_FIGURES = ["long_run_average", "downturn", "margins", "lgd"]
_RATE_RANGE = (-0.99, 10.0)  # a year, in which a segment's effective rate is sought
_SHOWN_ACCOUNTS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Changes(Result):
    """What `changes` returns.

    Attributes:
        steps: for forecasts, segment, step and amount; for calibrations, pool, step and lgd. The steps lead
            from `opening` to `closing`, and both tables have the rows `all`.
        restated: the accounts whose past has changed, the largest first, each with its cause.
        estimates: for calibrations, by pool and figure: earlier, later and change. Else None.
        migration: for calibrations, the accounts in both runs by earlier_pool and later_pool. Else None.
        settings: each setting, input and version that differs: kind, name, earlier and later.
    """

    _kind = "changes"

    steps: pd.DataFrame
    restated: pd.DataFrame
    estimates: pd.DataFrame | None
    migration: pd.DataFrame | None
    settings: pd.DataFrame
    warnings: list[str]
    _dates: tuple[pd.Timestamp, pd.Timestamp]
    _of_price: bool
    _sources: tuple[Source, Source]

    def _answer(self) -> Answer:
        step = self._by_step()[_ALL]
        period = "From {:%Y-%m-%d} to {:%Y-%m-%d}".format(*self._dates)
        sentences = list(
            self._of_value(step, period) if self.estimates is None else self._of_lgd(step, period)
        )
        if len(self.restated):
            sentences.append(
                f"The past of {counted(len(self.restated), 'account')} was restated, "
                f"most of all that of {self.restated['account_id'].iloc[0]}."
            )
        write = rough_money if self.estimates is None else percent
        figures = {f"Opening, {self._dates[0]:%Y-%m-%d}": write(step["opening"])}
        moved = step["closing"] - step["opening"]
        figures["Change"] = rough_money(moved) if self.estimates is None else f"{100 * moved:+.1f} points"
        return Answer(
            sentences, (), figures | {f"Closing, {self._dates[1]:%Y-%m-%d}": write(step["closing"])}
        )

    def _of_value(self, step: pd.Series, period: str) -> Iterator[str]:
        what = "the purchased accounts" if self._of_price else "the open workouts"
        yield f"{period}, the value of {what} went from {money_range(step['opening'], step['closing'])}."
        actual = -step["collections"]
        if self._dates[0] < self._dates[1]:
            basis = "underwritten" if self._of_price else "expected"
            who = "They" if self._of_price else "The earlier run's accounts"
            due = actual - step["performance"]
            yield f"{who} brought {rough_money(actual)}, against {rough_money(due)} {basis}."
        names = {"interest": "interest", "revaluation": "the revaluation", "new_accounts": "new accounts"}
        parts = [
            f"{words} ({'+' if step[name] > 0 else ''}{rough_money(step[name])})"
            for name, words in names.items()
            if round(step[name])
        ]
        if parts:
            yield f"The value also moved by {in_words(parts)}."

    def _of_lgd(self, step: pd.Series, period: str) -> Iterator[str]:
        assert self.estimates is not None
        yield (
            f"{period}, the long-run average LGD went from {percent(step['opening'])} "
            f"to {percent(step['closing'])}."
        )
        names = {
            "restated": "restatements",
            "open_workouts": "open workouts",
            "new_defaults": "new defaults",
        }
        parts = [
            f"{words} ({100 * step[name]:+.2f})" for name, words in names.items() if round(step[name], 4)
        ]
        if parts:
            yield f"In points, that comes from {in_words(parts)}."
        final = self.estimates.set_index(["pool", "figure"]).loc[(_ALL, "lgd")]
        yield f"The final LGD went from {percent(final['earlier'])} to {percent(final['later'])}."

    def _by_step(self) -> pd.DataFrame:
        """Steps x segments or pools."""
        group, step, value = self.steps.columns
        table = self.steps.pivot(index=step, columns=group, values=value)
        return table.loc[self.steps[step].unique(), self.steps[group].unique()]

    def _outline(self) -> Outline:
        by_group = self._by_step().T.rename_axis(columns=None)
        details = {"Restated accounts, the largest first": self.restated.head(_SHOWN_ACCOUNTS)}
        if self.estimates is None:
            title = "Roll-forward, in present value"
            by_group = by_group.round().astype(np.int64)
        else:
            title = "Bridge of the long-run average LGD"
            figures = self.estimates["figure"].replace(
                {"long_run_average": "long-run average", "lgd": "final LGD"}
            )
            details = {"Estimates": self.estimates.assign(figure=figures), **details}
        dates = {"earlier": f"{self._dates[0]:%Y-%m-%d}", "later": f"{self._dates[1]:%Y-%m-%d}"}
        return Outline(
            self._kind, title, by_group.reset_index(), details, sources=self._sources, settings=dates
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        names = ("steps", "restated", "estimates", "migration", "settings")
        return {name: table for name in names if (table := getattr(self, name)) is not None}


@public
def changes(earlier: Any, later: Any) -> Changes:
    """Say what moved between two runs, and why.

    Args:
        earlier: what `forecast`, `price` or `calibrate` returns, or the folder of such a run.
        later: a forecast after a forecast or a price, and a calibration after a calibration.

    Returns:
        A `Changes`, whose steps add up exactly.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> last_year = survlgd.forecast(book.rewind("2023-12-31"), "cox")
        >>> survlgd.changes(last_year, survlgd.forecast(book, "cox")).steps["step"].tolist()[:4]
        ['opening', 'interest', 'collections', 'performance']
    """
    before, after = Run.of(earlier), Run.of(later)
    _check_comparable(before, after)
    settings = differences(before, after)
    estimates = migration = None
    with collecting_warnings() as said:
        moved = settings.loc[(settings["kind"] == "setting") & (settings["name"] != "as_of"), "name"]
        if len(moved):
            warn(of_answers.settings_differ(list(moved)))
        if after.command == "calibrate":
            steps, restated = _bridge(before, after)
            estimates = _estimates(before, after)
            pools = pd.concat(
                {"earlier_pool": before.accounts["pool"], "later_pool": after.accounts["pool"]}, axis=1
            )
            migration = pools.dropna().groupby(list(pools)).size().reset_index(name="accounts")
        else:
            steps = _roll_forward(before, after)
            restated = pd.DataFrame(columns=["cause", "past_cash", "ead"]).rename_axis("account_id")
            if before.command == "forecast":
                restated = restatements(before, after)
                size = restated["past_cash"].abs() + restated["ead"].abs()
                restated = restated.iloc[np.argsort(-size.to_numpy(), kind="stable")]
    return Changes(
        steps=steps,
        restated=restated.reset_index(),
        estimates=estimates,
        migration=migration,
        settings=settings,
        warnings=announced(said, None),
        _dates=(before.month, after.month),
        _of_price=before.command == "price",
        _sources=(before.source, after.source),
    )


def _check_comparable(earlier: Run, later: Run) -> None:
    wanted = "calibrate" if earlier.command == "calibrate" else "forecast"
    if later.command != wanted:
        raise InputError(
            f"A run of {earlier.command} cannot be compared with a later run of {later.command}. "
            f"Give a later run of {wanted}."
        )
    if later.month < earlier.month:
        raise InputError(
            f"The first run stands at {earlier.month:%Y-%m-%d}, after the second's {later.month:%Y-%m-%d}. "
            "Give the earlier run first."
        )
    if not earlier.accounts.index.isin(later.accounts.index).any():
        raise InputError(
            f"The two runs share no account: their ids look like {earlier.accounts.index[0]!r} and "
            f"{later.accounts.index[0]!r}. Give two runs on the same book, with the same ids."
        )
    presets = [run.record["settings"].get("preset") for run in (earlier, later)]
    if presets[0] != presets[1]:
        raise InputError(
            f"The presets {in_words(presets)} measure different losses. Calibrate both with the same one."
        )


def _roll_forward(earlier: Run, later: Run) -> pd.DataFrame:
    """Each segment's steps, and their sums as `all`."""
    before = earlier.accounts
    after = later.accounts
    expected = _expected_cash(earlier)
    if earlier.command == "price":
        # The fees fell at the purchase, and the buyer's other accounts are no part of it.
        before = before.assign(present_value=before["value"] + earlier.record["settings"]["fee"])
        if lacking := int((~before.index.isin(after.index)).sum()):
            warn(of_answers.offered_accounts_absent(lacking, len(before)))
        after = after[after.index.isin(before.index)].assign(segment=before.get("segment"))
    elif earlier.record["settings"]["segment"] != later.record["settings"]["segment"]:
        before = before.drop(columns="segment", errors="ignore")
    if "segment" not in before:
        before = before.assign(segment=_ALL)
        after = after.assign(segment=_ALL)
        expected = expected.sum(axis=1).to_frame(_ALL)
    elapsed = _months_between(earlier.month, later.month)
    months = expected.index.to_numpy()
    flows = later.flows_after(earlier.month)
    flows = flows[flows["account_id"].isin(before.index)]
    _warn_of_cash_beyond_range(earlier, flows)
    actual = flows.groupby("account_id")["amount"].sum().reindex(before.index, fill_value=0.0)
    is_new = ~after.index.isin(before.index)
    steps = {}
    for segment in sorted({*before["segment"], *after["segment"]}):
        was_in = before["segment"] == segment
        is_in = after["segment"] == segment
        opening = before.loc[was_in, "present_value"].sum()
        cash = expected[segment].to_numpy() if segment in expected else np.zeros(len(months))
        rate = _effective_rate(cash, months, opening)
        interest = cash @ (discount(rate, np.maximum(months - elapsed, 0)) - discount(rate, months))
        due = cash[months <= elapsed].sum()
        collected = actual[was_in].sum()
        still_held = after.loc[is_in & ~is_new, "present_value"].sum()
        new = after.loc[is_in & is_new, "present_value"].sum()
        steps[segment] = {
            "opening": opening,
            "interest": interest,
            "collections": 0.0 - collected,
            "performance": collected - due,
            "revaluation": still_held - (opening + interest - due),
            "new_accounts": new,
            "closing": still_held + new,
        }
    table = pd.DataFrame(steps)
    return _long(pd.DataFrame({_ALL: table.sum(axis=1), **steps}), "segment", "amount")


def _warn_of_cash_beyond_range(earlier: Run, flows: pd.DataFrame) -> None:
    """Such cash was never forecast, so it passes for good performance."""
    settings = earlier.record["settings"]
    months_forecast = settings.get("ahead") or settings["until"]
    if earlier.command == "forecast" and not settings.get("ahead"):
        months_forecast -= earlier.accounts["months_observed"].reindex(flows["account_id"]).to_numpy()
    beyond = flows.loc[_months_between(earlier.month, flows["month"].dt) > months_forecast, "amount"].sum()
    if abs(beyond) > MATERIALITY * abs(flows["amount"].sum()):
        warn(of_answers.cash_beyond_forecast(float(beyond)))


def _expected_cash(run: Run) -> pd.DataFrame:
    """Months ahead x segments."""
    table = run.tables.get("segment_schedule", run.tables["schedule"].assign(segment=_ALL))
    if run.command == "price":
        table = table[table["month"] > 0].assign(expected=table["collections"] - table["costs"])
    elif len(table):
        table = table.assign(month=_months_between(run.month, table["month"].dt))
    else:
        return pd.DataFrame(index=np.zeros(0, int))
    return table.pivot(index="month", columns="segment", values="expected").fillna(0.0)


def _months_between(start: pd.Timestamp, end: Any) -> Any:
    return 12 * (end.year - start.year) + end.month - start.month


def _effective_rate(cash: Array, months: Array, value: float) -> float:
    """The one annual rate at which the cash is worth `value`: the run's own, unless accounts differ in it."""
    if abs(cash.sum() - value) <= TOLERANCE * np.abs(cash).sum():
        return 0.0

    def gap(rate: float) -> float:
        return float(cash @ discount(rate, months) - value)

    # Late months that cost more than they bring can give a second root, at a rate far below 0.
    for low, high in ((0, _RATE_RANGE[1]), (_RATE_RANGE[0], 0)):
        if gap(low) * gap(high) <= 0:
            return float(optimize.brentq(gap, low, high, xtol=1e-14))
    raise InputError("The earlier run's schedule does not give its value. Run it again.")


def _long(table: pd.DataFrame, group: str, value: str) -> pd.DataFrame:
    """From steps x groups."""
    return table.unstack().rename_axis([group, "step"]).reset_index(name=value)


def _bridge(earlier: Run, later: Run) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The steps and the restated defaults. Each step takes one more part of the later run's table."""
    before = earlier.accounts
    after = later.accounts
    kept = before.index[before.index.isin(after.index)]
    old, now = before.loc[kept], after.loc[kept]
    is_new = ~after.index.isin(kept)
    causes = restatements(earlier, later)["cause"]
    late = causes.index[causes == "added late"]
    had_news = kept.isin(later.flows_after(earlier.month)["account_id"]) | (
        old["defaults"] != now["defaults"]
    )
    could_move = ~old["closed"] | had_news
    unexplained = (
        ~could_move & ~kept.isin(causes.index) & ((old["final_lgd"] - now["final_lgd"]).abs() > TOLERANCE)
    )
    if unexplained.any():
        warn(of_answers.closed_defaults_revalued(int(unexplained.sum())))
    restated_lgd = old["final_lgd"].mask(kept.isin(causes.index) | unexplained, now["final_lgd"])
    stages = {
        "opening": before,
        "restated": pd.concat([old.assign(final_lgd=restated_lgd), after.loc[late]]),
        "open_workouts": pd.concat([old.assign(final_lgd=now["final_lgd"]), after.loc[late]]),
        "new_defaults": pd.concat([old.assign(final_lgd=now["final_lgd"]), after[is_new]]),
        "migration": after,
    }
    # A pool without defaults stands at 0, so that its steps add up too.
    levels = pd.DataFrame({name: _averages(table) for name, table in stages.items()}).fillna(0.0).T
    steps = pd.concat([levels.iloc[:1], levels.diff().iloc[1:], levels.iloc[-1:].set_axis(["closing"])])
    pools = pd.concat([later.tables["estimates"]["pool"], earlier.tables["estimates"]["pool"]]).unique()
    steps = steps[[*(pool for pool in pools if pool != _ALL and pool in steps), _ALL]]
    restated = pd.DataFrame({"cause": causes}).rename_axis("account_id")
    restated = restated.assign(
        earlier_lgd=before["final_lgd"].reindex(causes.index),
        later_lgd=after["final_lgd"].reindex(causes.index),
    )
    # A default that comes or goes moves the average by its distance from it.
    average = before["final_lgd"].mean()
    size = (restated["later_lgd"].fillna(average) - restated["earlier_lgd"].fillna(average)).abs()
    return _long(steps, "pool", "lgd"), restated.iloc[np.argsort(-size.to_numpy(), kind="stable")]


def _averages(defaults: pd.DataFrame) -> dict[str, float]:
    lgd = defaults["final_lgd"].sort_index()  # so that the order of the rows leaves no rounding as a step
    return {**lgd.groupby(defaults["pool"]).mean(), _ALL: lgd.mean()}


def _estimates(earlier: Run, later: Run) -> pd.DataFrame:
    def figures(run: Run) -> pd.Series:
        table = run.tables["estimates"].set_index("pool")
        table = table.assign(margins=table["downturn_with_margin"] - table["downturn"])
        return table[_FIGURES].rename_axis(columns="figure").stack(future_stack=True)

    table = pd.concat({"earlier": figures(earlier), "later": figures(later)}, axis=1).dropna(how="all")
    return table.assign(change=table["later"] - table["earlier"]).reset_index()
