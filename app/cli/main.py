"""The `ecotone` command."""

import functools
import inspect
import os
import sys
import traceback
import warnings
from typing import Annotated, Any

import typer

from ecotone.cli import advice, files, options, questions, session
from ecotone.cli.doctor import doctor
from ecotone.cli.session import BAD_INPUT, FAILED, STOPPED
from ecotone.errors import ComputationError, EcotoneWarning, InputError, Interrupted, disk_failure
from ecotone.version import VERSION

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 done, 1 the computation failed, 2 bad input, 75 stopped by a signal.",
)


def _version(asked: bool) -> None:
    if asked:
        session.say(f"ecotone {VERSION}")
        raise typer.Exit


@app.callback()
def _ecotone(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Populations that spread, compete, eat each other and are harvested.

    To begin: ecotone run harvesting
    """


def _guarded(command: Any) -> Any:
    """Typer would take an interruption for a plain Ctrl-C, and drop its message."""

    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            with session.showing_progress(arguments.get("quiet", False)):
                command(**arguments)
        except Interrupted as stop:
            session.say(str(stop), sys.stderr)
            raise typer.Exit(STOPPED) from None

    return guarded


def _with_plugins(command: Any) -> Any:
    """Every command that reads a scenario takes --plugin."""
    signature = inspect.signature(command)
    if "scenario" not in signature.parameters:
        return command

    @functools.wraps(command)
    def with_plugins(plugins: options.Plugins = None, **arguments: Any) -> None:
        if plugins:
            session.load_plugins(plugins, arguments.get("ranks", 1))
        command(**arguments)

    added = inspect.signature(with_plugins, follow_wrapped=False).parameters["plugins"]
    parameters = [*signature.parameters.values(), added.replace(annotation=options.Plugins)]
    with_plugins.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_plugins.__annotations__ = command.__annotations__ | {"plugins": options.Plugins}
    return with_plugins


_BY_QUESTION: dict[str, list[Any]] = {
    "Where do I start?": [files.list_bundled, files.new, files.check],
    "What happens?": [questions.run, questions.sweep, files.report, files.export],
    "What do my data say, and how sure is it?": [advice.fit, advice.risk],
    "Who lasts, and where does it tip?": [questions.analyse, questions.threshold, questions.branch],
    "How much can we take, and where?": [advice.optimise, advice.design],
    "Are the numbers right?": [questions.forms, questions.converge, questions.reproduce],
    "Is it set up well?": [doctor, files.schema],
}
for _question, _commands in _BY_QUESTION.items():
    for _command in _commands:
        _name = _command.__name__.partition("_")[0]
        app.command(_name, rich_help_panel=_question)(_guarded(_with_plugins(_command)))


def main() -> None:
    # Ranks are the parallelism; threads of BLAS inside them only fight for the same cores.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    shown: set[str] = set()

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, EcotoneWarning) and str(message) not in shown:
            shown.add(str(message))
            session.say(f"warning: {message}", sys.stderr)

    warnings.showwarning = show
    try:
        app(prog_name="ecotone")
    except InputError as error:
        session.say("\n".join(f"error: {problem}" for problem in error.problems), sys.stderr)
        sys.exit(BAD_INPUT)
    except ComputationError as error:
        session.say(f"error: {error}", sys.stderr)
        sys.exit(FAILED)
    except Exception as error:
        if isinstance(error, MemoryError):
            print("error: out of memory; use a coarser mesh or more machines", file=sys.stderr)
        elif isinstance(error, OSError):
            print(f"error: {disk_failure(error)}", file=sys.stderr)
        else:
            traceback.print_exc()
        session.abort_other_ranks()
        sys.exit(FAILED)
