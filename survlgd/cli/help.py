"""`--help`, with the options that most runs need apart from the rare ones."""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand

from survlgd.cli import options

_COMMON = {"horizon", "as_of", "rate", "columns", "config", "formula", "model", "models", "model_file"}
_COMMON |= {"segment", "cut", "until", "discount_rate", "offer", "hurdle", "bid", "cost_share", "pool"}
_COMMON |= {"pools", "downturn_years", "floor", "reference", "dialect", "table", "xlsx", "default_when"}
_RARE = {
    "The economy and collateral": {*options.MACRO, *options.COLLATERAL, "scenario", "default_dates"},
    "Servicing tapes": set(options.TAPE),
    "Unusual files (a message names the option when it is needed)": set(options.READING),
}
_HEADINGS = ("Arguments", "Common options", "Further options", *_RARE)


def _heading(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return "Arguments"
    if parameter.name in _COMMON or parameter.name not in options.OPTIONS:
        return "Common options"
    return next((heading for heading, names in _RARE.items() if parameter.name in names), "Further options")


class GroupedHelp(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = defaultdict(list)
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                groups[_heading(parameter)].append(record)
        for heading in filter(groups.get, _HEADINGS):
            with formatter.section(heading):
                formatter.write_dl(groups[heading])
