"""Flags from the option table, and their values as the options of a fit."""

from collections.abc import Callable, Mapping
from typing import Any

import click

from ..errors import OptionError
from ..textfiles.option_table import OPTIONS, Option, with_noise


class _Flag(click.Option):
    def __init__(self, *names: Any, heading: str, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.heading = heading


class GroupedCommand(click.Command):
    """Lists its flags under headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": [], "Method": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "heading", "Options"), []).append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def option_flags(groups: Mapping[str, tuple[Option, ...]]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for heading, options in reversed(list(groups.items())):
            for option in reversed(options):
                command = _flag(option, heading)(command)
        return command

    return decorate


def _flag(option: Option, heading: str) -> Callable[[Any], Any]:
    common: dict[str, Any] = {"cls": _Flag, "heading": heading, "help": option.help}
    if option.is_switch:
        return click.option(f"{option.flag}/--no-{option.flag[2:]}", option.name, default=None, **common)
    if option.pairs:
        common |= {"multiple": True, "help": f"{option.help} Repeatable."}
    flags = [option.flag, f"--{option.name}"] if option.singular else [option.flag]
    return click.option(*flags, option.name, metavar=option.metavar, **common)


def given_options(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that were given, as Python values."""
    options = {name: value for name, value in flags.items() if value is not None and value != ()}
    for name, text in options.items():
        if name in OPTIONS and not OPTIONS[name].is_switch:
            try:
                options[name] = OPTIONS[name].read(text)
            except OptionError as error:
                raise OptionError(f"{OPTIONS[name].flag}: {error}") from error
    return with_noise(options)
