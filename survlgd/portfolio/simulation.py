"""Simulated books and tapes, driven by borrowers' behaviour and not by any model that is fitted to them.

Apart from the exposures, the numbers here are invented to give a plausible retail book. None is an estimate.
"""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.special import expit

from survlgd.errors import check_between, check_seed, check_whole
from survlgd.io.layouts.accounts import OUTCOMES
from survlgd.io.provenance import SIMULATED
from survlgd.io.raw import Array
from survlgd.io.values.dates import (
    NEVER,
    as_days,
    as_timestamps,
    last_whole_month,
    month_end,
    month_of,
    month_start,
    setting_as_day,
)
from survlgd.limits import MAX_HORIZON
from survlgd.options import BookOptions, public
from survlgd.portfolio.flows import CURED, PAID, WRITTEN_OFF
from survlgd.portfolio.portfolio import Portfolio

# Prívara, Kolman and Witzany report a median EAD of 26,800 and a mean of 37,800.
_MEDIAN_EAD = 26_800
_EAD_SIGMA = float(np.sqrt(2 * np.log(37_800 / 26_800)))
# Level: (share of accounts, effect on the ability to pay).
_DEMOGRAPHICS = {
    "sex": {"female": (0.44, 0.1), "male": (0.56, -0.08)},
    "marital_status": {"divorced": (0.2, -0.15), "married": (0.42, 0.15), "single": (0.38, -0.08)},
    "education": {"primary": (0.2, -0.35), "secondary": (0.62, 0.0), "university": (0.18, 0.4)},
    "employment": {
        "employed": (0.6, 0.2),
        "none": (0.14, -0.8),
        "retired": (0.1, 0.3),
        "self-employed": (0.16, -0.25),
    },
    "housing": {"other": (0.2, -0.2), "owner": (0.32, 0.5), "tenant": (0.48, -0.25)},
}
_ABILITY_SIGMA = 0.6  # of the part that no covariate shows
_PHI = 0.95  # monthly autocorrelation of the economy and of the vintages' quality
_UNEMPLOYMENT_MEAN = 6  # percent
_UNEMPLOYMENT_SIGMA = 1.5  # where it is random
_WAVE_AMPLITUDE = 2  # where it is a wave
_WAVE_MONTHS = 72
_MEDIAN_INSTALMENT = 0.035  # of EAD
_MEDIAN_SALE_PRICE = 0.65  # of the collateral's value
_LEGAL_CHANCE = 0.08  # a month, after three silent ones
_LEGAL_COST = 0.012  # of EAD
_AGENCY_CHANCE = 0.3  # of an instalment after month 6
_AGENCY_FEE = 0.06  # of that instalment
_HALF_CENT = 0.005
# For a tape.
_PROBATION = 3
_LEAD = 4  # rows before the first default, in which arrears build up
_PERFORMING_INSTALMENT = 0.01  # of the balance at default or at the tape's end
_SLIP_CHANCE = 0.03  # that a performing loan is 15 days late in a month
_ENDS = ["account_id", "default_date", "close_date", "outcome", "ead"]


@public
@dataclass(frozen=True, repr=False)
class SimulatedBook:
    """Simulated defaults and their workouts, with the truth that a real book hides.

    Attributes:
        accounts: as they are known at `as_of`.
        payments: those up to `as_of`.
        final_accounts: the same accounts after every workout has ended.
        final_payments: all their payments.
        truth: by account_id and undiscounted, the `recovery_rate` at the horizon and the economic `lgd` of
            the whole workout.
        macro: the monthly unemployment up to `as_of`, and house prices for a secured book.
        final_macro: the same to the end of the workouts.
    """

    accounts: pd.DataFrame
    payments: pd.DataFrame
    final_accounts: pd.DataFrame
    final_payments: pd.DataFrame
    truth: pd.DataFrame
    macro: pd.DataFrame
    horizon: int
    as_of: pd.Timestamp
    final_macro: pd.DataFrame | None = None

    def portfolio(self, **settings: Unpack[BookOptions]) -> Portfolio:
        """The book as it is known at `as_of`.

        Args:
            **settings: those of `read_portfolio`.

        Returns:
            A `Portfolio`.
        """
        own: BookOptions = {"horizon": self.horizon, "as_of": self.as_of}
        return Portfolio.from_frames(self.accounts, self.payments, **own | settings)

    def final_portfolio(self, **settings: Unpack[BookOptions]) -> Portfolio:
        """The same accounts after every workout has run its course.

        Args:
            **settings: those of `read_portfolio`.

        Returns:
            A `Portfolio`.
        """
        last = max(self.as_of + pd.offsets.MonthEnd(self.horizon), self.final_accounts["close_date"].max())
        own: BookOptions = {"horizon": self.horizon, "as_of": last + pd.offsets.MonthEnd(0)}
        return Portfolio.from_frames(self.final_accounts, self.final_payments, **own | settings)

    def __repr__(self) -> str:
        return f"<SimulatedBook: {len(self.accounts):,} simulated accounts as of {self.as_of:%Y-%m-%d}>"


@public
def simulate(
    accounts: int = 10_000,
    *,
    seed: int = 0,
    horizon: int = 24,
    as_of: Any = "2024-12-31",
    vintages: int = 48,
    longest: int = 36,
    signal: float = 1.0,
    noise: int = 0,
    cycle: float = 0.0,
    cures: float = 0.06,
    silent: float = 0.195,
    lumps: float = 0.002,
    secured: bool = False,
    economy: float = 0.0,
    drift: float = 0.0,
    write_offs: float = 0.13,
) -> SimulatedBook:
    """Simulate defaults and their workouts.

    Args:
        accounts: the number of defaults.
        horizon: the months for which `truth` and the books count recovery.
        as_of: the date up to which the data is known.
        vintages: months over which the defaults are spread, up to `as_of`.
        longest: the month in which any workout still open is written off.
        signal: how strongly the covariates act; 0 makes them all noise.
        noise: further covariates, `noise_1`..., that have no effect.
        cycle: how strongly unemployment at default acts.
        cures: the typical borrower's chance of a cure.
        silent: the chance that a typical borrower who does not cure never pays.
        lumps: the monthly chance of a lump sum, such as a sale of collateral.
        secured: each loan has a `collateral_value`. Instalments are small, and unless the loan cures the
            collateral is sold after one to three years, which ends the workout.
        economy: how strongly each month's unemployment acts on that month's payments, and on the price of
            collateral. Unemployment is then a random series, and not a wave.
        drift: the spread of a slow random drift in the vintages' quality, which no covariate shows.
        write_offs: the monthly chance that an account is written off after six silent months.

    Returns:
        A `SimulatedBook`.

    Examples:
        >>> survlgd.simulate(500, seed=1)
        <SimulatedBook: 500 simulated accounts as of 2024-12-31>
    """
    count = check_whole("accounts", accounts, 1, 10**8)
    for name, months in (("horizon", horizon), ("vintages", vintages), ("longest", longest)):
        check_whole(name, months, 1, MAX_HORIZON)
    for name, chance in (("cures", cures), ("silent", silent), ("lumps", lumps), ("write_offs", write_offs)):
        check_between(name, chance, 0, 0.99)
    random = np.random.default_rng(check_seed(seed))
    day = setting_as_day("as_of", as_of)
    calendar = np.arange(-vintages, 0) + last_whole_month(day) + 1
    whole_calendar = np.arange(calendar[0], calendar[-1] + max(longest, horizon) + 1)
    aside = np.random.default_rng([seed, 2])  # so that these settings leave the other draws as they are
    slump = _ar1(aside, len(whole_calendar))
    quality = _ar1(aside, len(whole_calendar))
    wave = _WAVE_AMPLITUDE * np.sin(2 * np.pi * whole_calendar / _WAVE_MONTHS)
    unemployment = np.round(_UNEMPLOYMENT_MEAN + (_UNEMPLOYMENT_SIGMA * slump if economy else wave), 2)
    excess = unemployment - _UNEMPLOYMENT_MEAN
    macro_factor = np.exp(-economy * excess / _UNEMPLOYMENT_SIGMA)
    vintage = random.integers(vintages, size=count)
    table, ability = _covariates(random, count, check_whole("noise", noise, 0, 1000))
    ability = signal * ability - cycle * excess[vintage] / _WAVE_AMPLITUDE
    ability += random.normal(0, _ABILITY_SIGMA, count)
    borrowers = _Borrowers(
        random, table["ead"], ability + drift * quality[vintage], cures, silent, lumps, write_offs
    )
    if secured:
        table["collateral_value"] = np.round(table["ead"] * random.lognormal(0.15, 0.35, count), -2)
        borrowers.pledge(table["collateral_value"] / macro_factor[vintage], longest)
    for month in range(1, longest + 1):
        borrowers.run_month(
            month, macro_factor[vintage + month], counts=month <= horizon, last=month == longest
        )

    start = calendar[vintage]
    ids = np.arange(1, count + 1)
    close_day = month_end(start + borrowers.close_month)
    final = pd.DataFrame(
        {
            "account_id": ids,
            "default_date": as_timestamps(month_start(start) + random.integers(28, size=count)),
            "close_date": as_timestamps(close_day),
            "outcome": pd.Categorical.from_codes(borrowers.outcome, OUTCOMES),
            **table,
        }
    )
    known = final.assign(
        close_date=as_timestamps(np.where(close_day <= day, close_day, NEVER)),
        outcome=final["outcome"].where(close_day <= day),
    )
    account, month_paid, amount, cost = (np.concatenate(part) for part in zip(*borrowers.rows, strict=True))
    order = np.argsort(account, kind="stable")
    paid_day = (month_start(start[account] + month_paid) + random.integers(28, size=len(account)))[order]
    ledger = pd.DataFrame(
        {
            "account_id": ids[account[order]],
            "date": as_timestamps(paid_day),
            "amount": amount[order],
            "cost": cost[order],
        }
    )
    truth = pd.DataFrame(
        {
            "recovery_rate": np.clip(borrowers.counted / table["ead"], 0, 1),
            "lgd": borrowers.loss / table["ead"],
        },
        pd.Index(ids, name="account_id"),
    )
    macro = pd.DataFrame({"date": as_timestamps(month_start(whole_calendar)), "unemployment": unemployment})
    if secured:
        macro["house_prices"] = np.round(100 * macro_factor, 2)
    payments = ledger[paid_day <= day].reset_index(drop=True)
    frames = (known, payments, final, ledger, truth, macro.head(vintages).copy())
    for frame in (*frames, macro):
        frame.attrs[SIMULATED] = True
    return SimulatedBook(*frames, horizon, pd.Timestamp(day, unit="D"), macro)


def _ar1(random: np.random.Generator, months: int) -> Array:
    """An AR(1) series with variance 1."""
    shocks = random.normal(size=months)
    shocks[1:] *= np.sqrt(1 - _PHI**2)
    return np.convolve(shocks, _PHI ** np.arange(months))[:months]


def _covariates(random: np.random.Generator, count: int, noise: int) -> tuple[dict[str, Any], Array]:
    size = random.normal(size=count)
    age = np.clip(np.round(random.gamma(11, 3.6, count)), 18, 85)
    utilisation = np.round(random.beta(5, 2, count) * 1.15, 3)
    table: dict[str, Any] = {
        "ead": np.round(_MEDIAN_EAD * np.exp(_EAD_SIGMA * size), 2),
        "utilisation": utilisation,
        "age": age.astype(np.int64),
    }
    ability = -0.22 * size - 2.2 * (utilisation - 0.82) + 0.25 * np.tanh((age - 38) / 10)
    for name, levels in _DEMOGRAPHICS.items():
        shares, effects = np.array(list(levels.values())).T
        codes = random.choice(len(levels), count, p=shares)
        table[name] = pd.Categorical.from_codes(codes, list(levels))
        ability = ability + effects[codes]
    table |= {f"noise_{number + 1}": np.round(random.normal(size=count), 4) for number in range(noise)}
    return table, ability


class _Borrowers:
    """Each borrower cures, stays silent, or pays instalments that stop and restart, until closure."""

    def __init__(
        self,
        random: np.random.Generator,
        ead: Array,
        ability: Array,
        cures: float,
        silent: float,
        lumps: float,
        write_offs: float,
    ) -> None:
        count = len(ead)

        def chance(typical: float, slope: float) -> Array:
            odds = typical / (1 - typical) * np.exp(slope * ability)
            return np.asarray(odds / (1 + odds))

        self.random = random
        self.ead = ead
        self.lumps = lumps
        self.write_offs = write_offs
        curing = random.random(count) < chance(cures, 0.7)
        self.cure_month = np.where(curing, 1 + random.geometric(0.25, count), NEVER)
        self.silent = ~curing & (random.random(count) < chance(silent, -0.9))
        self.paying = curing | (~self.silent & (random.random(count) < chance(0.45, 0.5)))
        self.stops = np.where(curing, 0, expit(-1.75 - 0.4 * ability))
        self.restarts = expit(-1.55 + 0.35 * ability)
        self.instalment = ead * np.exp(random.normal(np.log(_MEDIAN_INSTALMENT) + 0.12 * ability, 0.42))
        self.balance = ead.copy()
        self.loss = ead.copy()
        self.counted = np.zeros(count)
        self.silent_months = np.zeros(count, np.int32)
        self.close_month = np.zeros(count, np.int32)
        self.outcome = np.full(count, -1, np.int8)
        self.rows: list[tuple[Array, Array, Array, Array]] = []
        self.sale_month = np.full(count, NEVER)
        self.proceeds = np.zeros(count)

    def pledge(self, value: Array, longest: int) -> None:
        self.instalment = self.instalment / 5
        self.sale_month = np.minimum(self.random.integers(12, 36, len(value)), longest)
        self.proceeds = value * self.random.lognormal(np.log(_MEDIAN_SALE_PRICE), 0.25, len(value))

    def run_month(self, month: int, macro_factor: Array, counts: bool, last: bool) -> None:
        live = np.flatnonzero(self.outcome < 0)
        lump, switch, chase, give_up, size = self.random.random((5, len(live)))
        balance = self.balance[live]
        able = ~self.silent[live]
        due = np.where(self.paying[live], self.instalment[live] * (0.7 + 0.6 * size), 0.0)
        due = np.where(able & (lump < self.lumps), self.ead[live] * (0.2 + size), due)
        sold = self.sale_month[live] == month
        due = np.where(sold, self.proceeds[live], due)
        amount = np.round(np.minimum(due * macro_factor[live], balance), 2)
        self.silent_months[live] = silent_months = np.where(amount > 0, 0, self.silent_months[live] + 1)
        # Legal steps follow silence. An agency also keeps a part of some instalments.
        cost = np.where((silent_months >= 3) & (chase < _LEGAL_CHANCE), _LEGAL_COST * self.ead[live], 0.0)
        by_agency = (amount > 0) & (chase < _AGENCY_CHANCE) & (month > 6)
        cost = np.round(np.where(by_agency, _AGENCY_FEE * amount, cost), 2)
        no_costs_yet = self.loss[live] - self.balance[live] < _HALF_CENT
        cost[(self.cure_month[live] != NEVER) | (no_costs_yet & (amount > 0))] = 0
        self.balance[live] = balance = np.round(balance - amount, 2)
        cured = (self.cure_month[live] == month) & (balance > 0)
        received = amount - cost + np.where(cured, balance, 0.0)
        self.loss[live] -= received
        if counts:
            self.counted[live] += received
        given_up = (silent_months >= 6) & (give_up < self.write_offs) & (self.sale_month[live] == NEVER)
        written_off = given_up | sold | last
        self.outcome[live] = np.select([balance <= 0, cured, written_off], [PAID, CURED, WRITTEN_OFF], -1)
        self.close_month[live] = month
        self.paying[live] = np.where(
            self.paying[live], switch >= self.stops[live], able & (switch < self.restarts[live])
        )
        moved = (amount > 0) | (cost > 0)
        self.rows.append(
            (live[moved].astype(np.int32), np.full(moved.sum(), month, np.int16), amount[moved], cost[moved])
        )


@dataclass(frozen=True, repr=False)
class SimulatedTape:
    """A simulated servicing tape, with the defaults that are in it.

    Attributes:
        tape: a row for each loan and month.
        accounts: the defaults that `read_tape` should find.
        payments: their cash.
        macro: the monthly unemployment, and house prices for a secured book.
    """

    tape: pd.DataFrame
    accounts: pd.DataFrame
    payments: pd.DataFrame
    macro: pd.DataFrame

    def __repr__(self) -> str:
        return f"<SimulatedTape: {len(self.tape):,} simulated rows, with {len(self.accounts):,} defaults>"


def simulate_tape(
    loans: int = 5000, *, seed: int = 0, months: int = 52, default_share: float = 0.3, **settings: Any
) -> SimulatedTape:
    """Simulate a tape with the usual column names.

    Args:
        loans: the number of loans, good and bad.
        seed: of the random draws.
        months: the tape's length.
        default_share: of the loans, over that time.
        **settings: `secured=True`, and the others of `simulate`.

    Returns:
        A `SimulatedTape`.
    """
    check_between("default_share", default_share, 0, 1)
    book = simulate(
        loans, seed=seed, vintages=check_whole("months", months, _LEAD + 1, 600) - _LEAD, **settings
    )
    random = np.random.default_rng([seed, 1])
    final = book.final_accounts
    last = int(month_of(as_days(pd.Series([book.as_of])))[0])
    calendar = np.arange(last - months + 1, last + 1)
    defaults = random.random(loans) < default_share
    start = np.where(defaults, month_of(as_days(final["default_date"])), last + _LEAD + 1)
    outcome = final["outcome"].to_numpy()
    cured = outcome == "cured"
    length = month_of(as_days(final["close_date"])) - month_of(as_days(final["default_date"]))
    length = np.where(cured, np.maximum(length, _PROBATION), length)  # no cure before its probation is served
    age = calendar - start[:, None]  # loans x months
    ead = final["ead"].to_numpy()[:, None]

    payments = book.payments[defaults[book.payments["account_id"] - 1]]
    payments = payments.assign(date=payments["date"] + pd.offsets.MonthEnd(0)).reset_index(drop=True)
    cell = (payments["account_id"].to_numpy() - 1, month_of(as_days(payments["date"])) - calendar[0])
    amount = np.where(age <= -_LEAD, np.round(_PERFORMING_INSTALMENT * ead, 2), 0.0)
    amount[cell] = payments["amount"]
    cost = np.zeros(age.shape)
    cost[cell] = payments["cost"]
    before = np.where(age <= 0, amount, 0).sum(axis=1, keepdims=True)
    balance = np.round(ead + before - np.cumsum(amount, axis=1), 2)
    closing = (age == length[:, None]) & ~cured[:, None]
    late = np.where(age > -_LEAD, 30 * (age + _LEAD) - 15, 15 * (random.random(age.shape) < _SLIP_CHANCE))
    late[cured[:, None] & (age > length[:, None] - _PROBATION)] = 0
    loan, month = np.nonzero(cured[:, None] | (age <= length[:, None]))
    tape = pd.DataFrame(
        {
            "loan_id": loan + 1,
            "date": as_timestamps(month_end(calendar))[month],
            "balance": np.where(closing, 0, balance)[loan, month],
            "days_past_due": late[loan, month],
            "payment": amount[loan, month],
            "cost": cost[loan, month],
            "write_off": np.where(closing, balance, 0)[loan, month],
        }
    )
    tape = pd.concat([tape, final.drop(columns=_ENDS).take(loan).reset_index(drop=True)], axis=1)
    accounts = _true_accounts(final, start, np.where(start + length <= last, start + length, NEVER))
    frames = (tape, accounts[defaults].reset_index(drop=True), payments, book.macro)
    for frame in frames:
        frame.attrs[SIMULATED] = True
    return SimulatedTape(*frames)


def _true_accounts(final: pd.DataFrame, start: Array, end: Array) -> pd.DataFrame:
    closed = end != NEVER
    return final.assign(
        default_date=as_timestamps(month_end(start)),
        close_date=as_timestamps(np.where(closed, month_end(np.where(closed, end, start)), NEVER)),
        outcome=final["outcome"].where(closed),
    )
