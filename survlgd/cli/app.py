"""The commands, their arguments and their help. What each does is in a module that loads late."""

import inspect
from collections import defaultdict
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from survlgd._version import __version__
from survlgd.cli import flags
from survlgd.cli.settings_file import merge_settings

_DATA = (*flags.BOOK, *flags.MACRO, *flags.COLLATERAL, *flags.READING, *flags.TAPE, "config")
_OF_A_BOOK = ("check", "records", "init", "defaults")
_OUTPUT = ("xlsx", "report")
_ANALYSIS = (*flags.MODELLING, *_OUTPUT, *_DATA)
# `--help` sets the options that most runs need apart from the rare ones.
_COMMON = {"horizon", "as_of", "rate", "columns", "config", "formula", "model", "models", "model_file"}
_COMMON |= {
    "segment",
    "cut",
    "until",
    "ahead",
    "discount_rate",
    "offer",
    "hurdle",
    "bid",
    "cost_share",
    "pool",
}
_COMMON |= {"pools", "downturn_years", "floor", "reference", "dialect", "table", "xlsx", "default_when"}
_RARE = {
    "The economy and collateral": {*flags.MACRO, *flags.COLLATERAL, "scenario", "default_dates"},
    "Servicing tapes": set(flags.TAPE),
    "Unusual files (a message names the option when it is needed)": set(flags.READING),
}
_HEADINGS = ("Arguments", "Common options", "Further options", *_RARE)

Data = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA",
        help="A panel or tape, or the accounts and then the payments: files, folders or patterns.",
    ),
]
Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
File = Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")]
FileOrOutput = Annotated[Path | None, typer.Option(metavar="FILE", help="Default: standard output.")]


def _heading(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return "Arguments"
    if parameter.name in _COMMON or parameter.name not in flags.OPTIONS:
        return "Common options"
    return next((heading for heading, names in _RARE.items() if parameter.name in names), "Further options")


class _GroupedHelp(TyperCommand):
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


def _command(*names: str) -> Callable[[Callable[..., None]], None]:
    """Registers a declaration with these further options.

    Its namesake in `book_commands` or `model_commands` gets the declared arguments, and then the settings.
    """

    def register(declared: Callable[..., None]) -> None:
        own = inspect.signature(declared).parameters
        writes_folder = "out" in own and own["out"].annotation is Folder

        def run(**given: Any) -> None:
            data = given.get("data") or (given["file"] if isinstance(given.get("file"), list) else [])
            settings = merge_settings({name: given[name] for name in names}, data)
            from survlgd.cli.inputs import started

            command = declared.__name__
            commands = import_module(f"survlgd.cli.{'book' if command in _OF_A_BOOK else 'model'}_commands")
            arguments = {name: _expand_home(given[name]) for name in own}
            with started(data, arguments["out"] if writes_folder else None, settings):
                getattr(commands, command)(*arguments.values(), settings)

        run.__signature__ = inspect.Signature([*own.values(), *map(_parameter, names)])  # type: ignore[attr-defined]
        app.command(declared.__name__, help=declared.__doc__, cls=_GroupedHelp)(run)

    return register


def _expand_home(value: Any) -> Any:
    """Windows' shells leave a ~ as it is."""
    return value.expanduser() if isinstance(value, Path) else value


def _parameter(name: str) -> inspect.Parameter:
    option = flags.OPTIONS[name]
    flag = typer.Option(flags.flag_of(name), metavar=option.metavar, help=option.help, show_default=False)
    kind: Any = option.kind
    if option.kind is dict or option.repeats:
        kind = list[str]
    elif option.kind is list or option.words or option.or_column:
        kind = str
    annotation = Annotated[kind | None, flag]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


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
def demo(out: Folder = Path("survlgd-demo")) -> None:
    """Simulate a book, then compare and forecast on it."""


@_command(*_DATA, "weighting", "spark")
def check(
    data: Data,
    details: Annotated[bool, typer.Option("--details", help="Also print every other table.")] = False,
) -> None:
    """Say whether a book can be relied on, and what it recovers."""


@_command(*flags.BOOK, *flags.READING, *flags.TAPE, "formula", "weighting", "seed")
def init(
    data: Data,
    out: File = Path("survlgd.toml"),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write what was detected as a file for --config."""


@_command(*_DATA)
def records(data: Data, out: FileOrOutput = None) -> None:
    """Write the payment records as CSV."""


@_command(*flags.TAPE, *flags.READING, "config")
def defaults(
    data: Annotated[list[str], typer.Argument(metavar="TAPE [LOANS]", help="The tape, and any fixed terms.")],
    out: Folder,
) -> None:
    """Find the defaults in a monthly servicing tape."""


@_command()
def models() -> None:
    """List the models, and the data that each uses."""


@_command(*flags.COMPARING, "model_file", "cut", "segment", *_ANALYSIS, "spark", "spark_sample")
def compare(data: Data, out: Folder) -> None:
    """Find which model predicts recovery best."""


@_command("model", *flags.MODELLING, *_DATA, "spark")
def fit(data: Data, out: File) -> None:
    """Fit one model and save it as JSON."""


@_command("scenario", "default_dates", *flags.MACRO, *flags.READING, *flags.TAPE, "config", "spark")
def predict(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A saved model.")],
    accounts: Annotated[
        str, typer.Argument(metavar="ACCOUNTS", help="Ids and covariates, defaulted or not; or a tape.")
    ],
    out: File,
) -> None:
    """Score accounts with a saved model."""


@_command("model", "model_file", "cut", "segment", "scenario", *flags.FORECASTING, *_ANALYSIS)
def forecast(data: Data, out: Folder) -> None:
    """Forecast what the open workouts will collect.

    The model is boosted unless --model names another.
    """


@_command(*flags.PRICING, *flags.PROJECTING, "model", "model_file", "segment", *_ANALYSIS)
def price(data: Data, out: Folder) -> None:
    """Value a seller's list of bad debts.

    It needs --offer, and learns from your own past portfolios. The model is boosted unless --model names
    another.
    """


@_command(*flags.CALIBRATING, "scenario", "model", "model_file", *_ANALYSIS)
def calibrate(data: Data, out: Folder) -> None:
    """Estimate long-run, downturn and in-default LGD.

    The horizon is the maximum recovery period. For --pools and --scenario, the model is cox, weighted by
    account, unless --model names another.
    """


@_command("segment", *flags.VALIDATING, "model", "model_file", "rates", "seed", *_OUTPUT, *_DATA)
def validate(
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


@_command(*_OUTPUT)
def changes(
    earlier: Annotated[Path, typer.Argument(metavar="EARLIER", help="The folder of the earlier run.")],
    later: Annotated[Path, typer.Argument(metavar="LATER", help="The folder of the later run.")],
    out: Folder,
) -> None:
    """Say what moved between two runs, and why."""


@_command("model_file", "rates", *_OUTPUT, *_DATA)
def explain(
    data: Data,
    account: Annotated[str, typer.Option(metavar="ID", help="The account to trace.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Also write the tables here.")] = None,
) -> None:
    """Trace one account's flows and predicted LGD."""


@_command(*flags.EXPORTING, "columns", "config")
def export(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A saved model or rating system.")],
    out: FileOrOutput = None,
) -> None:
    """Write a saved model or rating system as one SQL SELECT."""
