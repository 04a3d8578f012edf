"""Describe the public names, their arguments, and the command's flags as plain data."""

import inspect
from unittest import mock

import click

import mslt_xr as mx
from mslt_xr.cli import main


def public_names():
    """Give every public object under the name that a program uses for it."""
    names = {name: getattr(mx, name) for name in mx.__all__}
    return names | {f"plot.{name}": getattr(mx.plot, name) for name in mx.plot.__all__}


def arguments_of(function):
    described = []
    for parameter in inspect.signature(function).parameters.values():
        required = parameter.default is parameter.empty
        default = "required" if required else repr(parameter.default)
        described.append({"name": parameter.name, "kind": parameter.kind.name, "default": default})
    return described


def command_group():
    """Find the commands through the installed entry point, whichever module holds them."""
    with (
        mock.patch("signal.signal"),
        mock.patch("gc.set_threshold"),
        mock.patch("gc.freeze"),
        mock.patch.object(click.Command, "main", autospec=True) as started,
    ):
        main()
    return started.call_args.args[0]


def flags_of(command):
    """Describe each spelling of each flag, and each positional argument by its place."""
    described = {}
    positional = 0
    for parameter in command.params:
        facts = parameter.to_info_dict()
        if isinstance(parameter, click.Argument):
            positional += 1
            spellings = [f"argument {positional}"]
        else:
            spellings = parameter.opts + parameter.secondary_opts
        for spelling in spellings:
            described[spelling] = {
                "default": facts["default"],
                "values": 0 if facts.get("is_flag") else facts["nargs"],
                "required": facts["required"],
                "repeatable": facts["multiple"],
                "choices": list(facts["type"].get("choices", [])),
            }
    return described


def find_command(name):
    group = command_group()
    return group.get_command(click.Context(group), name) if name else group


def jobs():
    """Name the jobs of the command. The empty name stands for the command itself."""
    group = command_group()
    return ["", *group.list_commands(click.Context(group))]
