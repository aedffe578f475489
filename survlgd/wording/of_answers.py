"""What a forecast, a price, a calibration or a validation warns of."""

import math
from collections.abc import Sequence

from survlgd.display import money, percent, points, rough_money
from survlgd.errors import counted, in_words, listed, worded
from survlgd.options import either, option

# Forecasts


@worded
def no_recoveries_to_learn(model: str) -> str:
    return f"No account has recovered anything by the horizon, so {model} cannot learn, and adds nothing."


@worded
def schedule_starts_early(accounts: int, cash: float) -> str:
    return (
        f"The data of {counted(accounts, 'open account')} ends before the as-of date. A further "
        f"{money(cash)} is expected in the months between. It counts in their rates, but is not to come."
    )


@worded
def too_thin_for_chain_ladder(error: float) -> str:
    return (
        "The book is too thin or too lumpy for chain-ladder: by the book's own run-off, the same balances "
        f"would pay {percent(abs(error), 0)} {'more' if error > 0 else 'less'}. Use another model."
    )


@worded
def band_too_wide(low: float, high: float) -> str:
    return (
        f"The band is too wide to use: it runs from {low:.2g} to {high:.2g} times the figure. "
        "That needs more history, or fewer months beyond it."
    )


@worded
def sold_in_bulk(error: float) -> str:
    return (
        "Many workouts close at once, as in a bulk sale, and the forecast cannot know when the next will be. "
        f"On this book's past, that moves the total by {percent(error, 0)} on average, which the band "
        "includes. Just before a sale the forecast is far too high, and just after one too low."
    )


@worded
def flat_tail(rate: float, month: int) -> str:
    return (
        f"The data shows no decay in the monthly rate of payment, so it is held at {rate:.2%} of the open "
        f"balance after month {month}. Give {option('tail_decay')}, the share by which it falls each year."
    )


@worded
def book_younger_than_model(share: float, month: int) -> str:
    return (
        f"{percent(share, 0)} of the model's recovery comes after month {month}, which this book has not "
        "reached. Its split into receipts, costs and cures is a guess, so the cash may be far outside the "
        "band. Add the older accounts to the book."
    )


@worded
def tail_decay_unused(month: int) -> str:
    return f"{option('tail_decay')} changes nothing, since the book's own months reach month {month}."


@worded
def latest_months_passed_over(months: int, size: float) -> str:
    side, error = ("more", "low") if size > 1 else ("less", "high")
    return (
        f"The last {months} months paid {percent(abs(size - 1), 0)} {side} than those before. That is taken "
        f"as passing. If it lasts, the figure is too {error}."
    )


@worded
def cut_not_fitted(model: str, cut: str, error: str) -> str:
    return f"{model} could not be fitted at the cut {cut}, which is left out: {error}"


@worded
def cash_of_whole_workout(cash: float, months: int) -> str:
    return (
        f"To month {months}, which holds nearly all of that, the open accounts would bring about "
        f"{rough_money(cash)}."
    )


# Prices


@worded
def value_of_whole_workout(value: float, months: int) -> str:
    return (
        f"To month {months}, which holds nearly all of that, the offer would be worth about "
        f"{rough_money(value)}."
    )


@worded
def offer_macro_filled(columns: Sequence[str]) -> str:
    return f"The offer is given the last known value of {listed(columns)}."


@worded
def pricing_model_biased(model: str, actual_over_expected: float) -> str:
    return (
        f"To date, the book has paid {percent(actual_over_expected, 0)} of what {model} expects of it, so "
        "the value may be as far out. Fit the model again on this book, or choose another."
    )


@worded
def offer_drifted(covariates: Sequence[str]) -> str:
    return (
        f"The offer is unlike the book in {listed(covariates, 10)}. "
        "The band does not cover a model that is wrong for such accounts."
    )


@worded
def price_without_costs() -> str:
    remedy = f"Give {option('cost_share')} or {option('fee')}."
    return f"The book records no costs, so the value allows for none. {remedy}"


@worded
def offer_dates_unused(months: float) -> str:
    age = "" if math.isnan(months) else f", though they are {months:.0f} months old on average"
    return (
        f"The offer's default_date is not used: its accounts are priced as new{age}. Unless the book's "
        "accounts were as old when their months began, the price is likely to be too high. To value them at "
        "their ages, add them to the book and forecast them."
    )


@worded
def purchase_date_unused() -> str:
    return (
        "The book's months count from default, and not from its purchase_date. "
        f"Read it with {option('columns', {'default_date': 'purchase_date'})}."
    )


# Calibrations


def _in_pools(names: Sequence[str]) -> str:
    """`all` is the whole book's row, which needs no mention beside its pools."""
    pools = [name for name in names if name != "all"]
    return f"in pool{'s' * (len(pools) > 1)} {listed(pools)}" if pools else "in the whole book"


@worded
def defaults_not_merged(defaults: int) -> str:
    return (
        f"{counted(defaults, 'default')} began while the same facility's last one was "
        "open, and stand alone. Only a default after a cure is merged: check their close dates."
    )


@worded
def pools_tied(model: str, asked: int, found: int) -> str:
    return f"{model}'s predictions have too many ties for {asked} pools, so there are {found}."


@worded
def pattern_too_short(workouts: int) -> str:
    return (
        f"{counted(workouts, 'open workout')} have months ahead that no earlier workout has shown, "
        "and get nothing for those. Shorten the horizon."
    )


@worded
def late_cash_not_projected(lgd_change: float, horizon: int) -> str:
    longer = either(option("horizon", horizon), f"book.with_horizon({horizon})")
    return (
        f"Cash after the horizon lowers the average by {points(lgd_change)}. It counts for old defaults, and "
        f"so in ELBE, but is not projected for open ones. Use {longer} to project it too."
    )


@worded
def pattern_borrowed(workouts: int, minimum: int) -> str:
    return (
        f"{counted(workouts, 'open workout')} follow the whole book's pattern in months that fewer "
        f"than {minimum} of their pool have shown."
    )


@worded
def downturn_too_thin(pools: Sequence[str], period: str, minimum: int) -> str:
    return (
        f"There are fewer than {minimum} finished workouts of {period} {_in_pools(pools)}, "
        "so the next downturn method stands."
    )


@worded
def margin_a_needed(pools: Sequence[str]) -> str:
    return (
        f"Margin A is 0 {_in_pools(pools)}, but a downturn that is not "
        f"observed needs one above 0 (EBA/GL/2019/03, 35 and 36). Give {option('margin_a')}."
    )


@worded
def downturn_below_reference(pools: Sequence[str], gap: float) -> str:
    return (
        f"With its margins, the downturn LGD {_in_pools(pools)} is below the reference value of the "
        f"two worst years, by up to {points(gap)}. That needs an explanation, or other downturn years "
        "(EBA/GL/2019/03, 19)."
    )


@worded
def no_observed_average(pools: Sequence[str]) -> str:
    return f"No workout has finished {_in_pools(pools)}, so there is no observed average."


@worded
def no_reference_value(pools: Sequence[str]) -> str:
    return f"There are fewer than two default years {_in_pools(pools)}, so there is no reference value."


@worded
def downturn_not_observed(period: str, chosen: str) -> str:
    return (
        f"The downturn of {period} is not observed, and that of {chosen} stands. "
        "Add a margin for it (EBA/GL/2019/03, 15)."
    )


@worded
def downturn_still_open(period: str, finished: int, unfinished: int) -> str:
    return (
        f"The downturn of {period} is measured on {finished:,} finished workouts, while {unfinished:,} are "
        "still open. Early closures are not typical: set it beside marginal_recoveries."
    )


@worded
def cure_balance_assumed(cures: int) -> str:
    return (
        f"For {counted(cures, 'cure')} the balance is taken as EAD less the cash so far, which "
        "lacks interest and fees and so overstates LGD (EBA/GL/2017/16, 135). Give cure_balance."
    )


def _supervisory_rate() -> str:
    give = either(f"{option('rates')} or {option('rate')}", option("rates"))
    return f"The guidelines ask for the 3-month interbank rate plus 5 points: give {give}."


@worded
def lgd_not_discounted() -> str:
    return f"Nothing is discounted. {_supervisory_rate()}"


@worded
def discounted_at_contract_rate() -> str:
    return f"Each account is discounted at its own rate, which may be the contract's. {_supervisory_rate()}"


@worded
def discount_rate_low(rate: float) -> str:
    return f"The discount rate is at most {percent(rate)}. {_supervisory_rate()}"


@worded
def observation_period_short(minimum_years: int) -> str:
    return (
        f"The history covers under {minimum_years} years, the least that is allowed (EBA/GL/2017/16, 147). "
        "Add older defaults."
    )


# Validations


@worded
def rows_between_elbe_dates(rows: int) -> str:
    return (
        f"{counted(rows, 'row')} not at exactly 0, 1, 3, 5 or 7 years in default "
        "are in no ELBE or in-default test."
    )


@worded
def later_rows_untested(rows: int) -> str:
    return (
        "The tests of LGD take each account once, at its earliest row, "
        f"and leave out {counted(rows, 'later row')}."
    )


@worded
def later_defaults_beyond_pattern(defaults: int) -> str:
    return (
        f"{defaults:,} later defaults have months ahead that no workout of this book has shown, "
        "so their projected LGD is too high. Add the earlier defaults."
    )


@worded
def late_cash_biases_test(share: float) -> str:
    return (
        f"Earlier defaults brought {percent(share)} of their exposure after the maximum recovery period. "
        "The estimates count such cash and the projected view does not, which tilts it against them. "
        "Calibrate with a longer horizon."
    )


@worded
def probation_short(rows: int, needed: int) -> str:
    return (
        f"A default cures in {counted(rows, 'current row')} of the tape, which is under the three full "
        "months of probation that the guidelines ask for. "
        f"Read the tape with {option('probation', needed)}."
    )


@worded
def model_makes_no_pools(model: str) -> str:
    return (
        f"The model {model} is not used, since a model only cuts pools or carries a scenario. "
        f"Give {option('pools', 5)} to cut pools from its predictions."
    )


@worded
def late_cash_left_out_of_downturn(period: str, effect: float, periods: float) -> str:
    return (
        f"The defaults of {period} received cash after more than {periods:g} times the maximum recovery "
        f"period. It would lower their LGD by {points(effect)}, and is left out of the downturn "
        "(EBA/GL/2019/03, 26(b))."
    )


# From one run to the next


@worded
def settings_differ(names: Sequence[str]) -> str:
    return (
        f"The two runs differ in {in_words(names)}. What that does cannot be told apart from the data's "
        "part, and lies within the steps."
    )


@worded
def offered_accounts_absent(absent: int, offered: int) -> str:
    return (
        f"The later book lacks {absent:,} of the {counted(offered, 'account')} offered. What was expected of "
        "them counts as a shortfall and a revaluation; price the list that was bought to leave them out."
    )


@worded
def reading_options_not_carried(names: Sequence[str], cause: str) -> str:
    return (
        f"This input is read without the model's {in_words(map(option, names))}, with which it gave this "
        f"error: {cause} Give any of them that still hold."
    )


@worded
def cash_beyond_forecast(amount: float) -> str:
    return (
        f"{money(amount)} of the collections, and so of the performance, came in months that the earlier run "
        f"did not project. Project the whole workout, with {option('until')} or {option('ahead')}."
    )


@worded
def closed_defaults_revalued(defaults: int) -> str:
    return (
        f"The LGD of {counted(defaults, 'closed default')} has moved though their flows have not, as it does "
        "with another discount rate or another share of the indirect costs. That is in the step restated."
    )
