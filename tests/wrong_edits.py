"""Plausible wrong edits that the tests must catch in `mutate`: a file, its text and the replacement."""

WRONG_EDITS = {
    "the variance between scenarios dropped from the band": (
        "forecasting/band.py",
        "weights @ (variances + (np.array(sums)[:, 0] - cash) ** 2)",
        "weights @ np.array(variances)",
    ),
    "learned drift counted twice": (
        "forecasting/drift.py",
        "self.factors.vintage[draw, vintage] - self.learned[vintage]",
        "self.factors.vintage[draw, vintage]",
    ),
    "the calendar factor off by a month": (
        "forecasting/drift.py",
        "self.past + np.arange(1, months + 1)",
        "self.past + np.arange(months)",
    ),
    "fees scaled with a price's band": (
        "pricing/price.py",
        '(value + fixed) * total[["low", "high"]].to_numpy(float) / whole - fixed',
        'value * total[["low", "high"]].to_numpy(float) / whole',
    ),
    "all recovery beside collateral dropped from the severity": (
        "models/severity.py",
        "np.asarray(share + (1 - share) * rest)",
        "np.asarray(share)",
    ),
    "a repeated default's shift in months ignored": (
        "regulatory/open_workouts.py",
        "np.arange(book.horizon) - shift[:, None]",
        "np.arange(book.horizon) - 0 * shift[:, None]",
    ),
    "the one-sided test of later defaults made two-sided": (
        "regulatory/later_defaults.py",
        "special.stdtr(len(part) - 1, -value)",
        "2 * special.stdtr(len(part) - 1, -abs(value))",
    ),
    "the row that restarts a tape's default off by one": (
        "portfolio/tape_rules.py",
        "row = last_cash[last_cash < last] + 1",
        "row = last_cash[last_cash < last]",
    ),
}
