"""The commands, their arguments and their help."""

import inspect
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from survlgd._version import __version__
from survlgd.cli import flags
from survlgd.cli.flags import (
    BOOK,
    CALIBRATING,
    COLLATERAL,
    COMPARING,
    EXPORTING,
    FORECASTING,
    MACRO,
    MODELLING,
    OPTIONS,
    PRICING,
    PROJECTING,
    READING,
    TAPE,
    VALIDATING,
)
from survlgd.cli.settings_file import Settings, settle

# `--help`, with the options that most runs need apart from the rare ones.

_COMMON = {"horizon", "as_of", "rate", "columns", "config", "formula", "model", "models", "model_file"}
_COMMON |= {"segment", "cut", "until", "discount_rate", "offer", "hurdle", "bid", "cost_share", "pool"}
_COMMON |= {"pools", "downturn_years", "floor", "reference", "dialect", "table", "xlsx", "default_when"}
_RARE = {
    "The economy and collateral": {*flags.MACRO, *flags.COLLATERAL, "scenario", "default_dates"},
    "Servicing tapes": set(flags.TAPE),
    "Unusual files (a message names the option when it is needed)": set(flags.READING),
}
_HEADINGS = ("Arguments", "Common options", "Further options", *_RARE)


def _heading(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return "Arguments"
    if parameter.name in _COMMON or parameter.name not in flags.OPTIONS:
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


app = typer.Typer(
    add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)

Data = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA",
        help="A panel or tape, or the accounts and then the payments: files, folders or patterns.",
    ),
]
Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
File = Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")]
_DATA = (*BOOK, *MACRO, *COLLATERAL, *READING, *TAPE, "config")
_OUTPUT = ("xlsx", "report")


def _command(*names: str) -> Callable[[Callable[..., None]], None]:
    """Registers a command with these options. It gets them, and the settings file's, as its last argument."""

    def register(function: Callable[..., None]) -> None:
        def run(**given: Any) -> None:
            settings = settle({name: given.pop(name) for name in names})
            function(settings=settings, **{name: _at_home(value) for name, value in given.items()})

        own = list(inspect.signature(function).parameters.values())[1:]
        own = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in own]
        run.__signature__ = inspect.Signature([*own, *map(_parameter, names)])  # type: ignore[attr-defined]
        app.command(function.__name__, help=function.__doc__, cls=GroupedHelp)(run)

    return register


def _at_home(value: Any) -> Any:
    """Windows' shells leave a ~ as it is."""
    return value.expanduser() if isinstance(value, Path) else value


def _parameter(name: str) -> inspect.Parameter:
    option = OPTIONS[name]
    flag = typer.Option(
        option.flag or f"--{name.replace('_', '-')}",
        metavar=option.metavar,
        help=option.help,
        show_default=False,
    )
    kind: Any = (
        list[str]
        if option.kind is dict or option.repeats
        else str
        if option.kind is list or option.words
        else option.kind
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, flag]
    )


def _commands() -> ModuleType:
    from survlgd.cli import commands

    return commands


def _scoring() -> ModuleType:
    from survlgd.cli import commands as scoring

    return scoring


def _version(wanted: bool) -> None:
    if wanted:
        print(f"survlgd {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Loan recovery rates and loss given default, from open and closed workouts."""


@_command("seed", *_OUTPUT)
def demo(settings: Settings, out: Folder = Path("survlgd-demo")) -> None:
    """Simulate a book, then compare and forecast on it."""
    _commands().demo(out, settings)


@_command(*_DATA, "weighting", "spark")
def check(settings: Settings, data: Data) -> None:
    """Print the data log, cohorts and recovery curve."""
    _commands().check(data, settings)


@_command(*BOOK, *READING, *TAPE, "formula", "weighting", "seed")
def init(
    settings: Settings,
    data: Data,
    out: File = Path("survlgd.toml"),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write what was detected as a file for --config."""
    _commands().init(data, out, force, settings)


@_command(*_DATA)
def records(
    settings: Settings,
    data: Data,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: standard output.")] = None,
) -> None:
    """Write the payment records as CSV."""
    _commands().records(data, out, settings)


@_command(*TAPE, *READING, "config")
def defaults(
    settings: Settings,
    data: Annotated[list[str], typer.Argument(metavar="TAPE [LOANS]", help="The tape, and any fixed terms.")],
    out: Folder,
) -> None:
    """Find the defaults in a monthly servicing tape."""
    _commands().defaults(data, out, settings)


@_command()
def models(settings: Settings) -> None:
    """List the models, and the data that each uses."""
    _commands().models()


@_command(*COMPARING, "model_file", "cut", "segment", *MODELLING, *_OUTPUT, *_DATA, "spark", "spark_sample")
def compare(settings: Settings, data: Data, out: Folder) -> None:
    """Find which model predicts recovery best."""
    _commands().compare(data, out, settings)


@_command("model", *MODELLING, *_DATA, "spark")
def fit(settings: Settings, data: Data, out: File) -> None:
    """Fit one model and save it as JSON."""
    _commands().fit(data, out, settings)


@_command("scenario", "default_dates", *MACRO, *READING, "config", "spark")
def predict(
    settings: Settings,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A saved model.")],
    accounts: Annotated[
        str, typer.Argument(metavar="ACCOUNTS", help="Ids and covariates, defaulted or not.")
    ],
    out: File,
) -> None:
    """Score accounts with a saved model."""
    _scoring().predict(file, accounts, out, settings)


@_command("model", "model_file", "cut", "segment", "scenario", *FORECASTING, *MODELLING, *_OUTPUT, *_DATA)
def forecast(settings: Settings, data: Data, out: Folder) -> None:
    """Forecast what the open workouts will collect.

    The model is boosted unless --model names another.
    """
    _commands().forecast(data, out, settings)


@_command(*PRICING, *PROJECTING, "model", "model_file", "segment", *MODELLING, *_OUTPUT, *_DATA)
def price(settings: Settings, data: Data, out: Folder) -> None:
    """Value a seller's list of bad debts.

    It needs --offer, and learns from your own past portfolios. The model is boosted unless --model names
    another.
    """
    _commands().price(data, out, settings)


@_command(*CALIBRATING, "scenario", "model", "model_file", *MODELLING, *_OUTPUT, *_DATA)
def calibrate(settings: Settings, data: Data, out: Folder) -> None:
    """Estimate long-run, downturn and in-default LGD.

    The horizon is the maximum recovery period. For --pools and --scenario, the model is cox, weighted by
    account, unless --model names another.
    """
    _commands().calibrate(data, out, settings)


@_command("segment", *VALIDATING, "model", "model_file", "rates", "seed", *_OUTPUT, *_DATA)
def validate(
    settings: Settings,
    file: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE", help="With estimated_lgd and realised_lgd; or with --model-file, a book's DATA."
        ),
    ],
    out: Folder,
) -> None:
    """Test a saved model, or any model's estimates.

    --model-file names a model or rating system to test on the later defaults of a book. In the
    predictions.csv of compare, --model chooses whose estimates to test.
    """
    _commands().validate(file, out, settings)


@_command(*EXPORTING, "columns", "config")
def export(
    settings: Settings,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A saved model or rating system.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: standard output.")] = None,
) -> None:
    """Write a saved model or rating system as one SQL SELECT."""
    _scoring().export(file, out, settings)
