"""Describes what a program can rely on, in a form that can be stored and compared."""

import inspect
import pkgutil

import click
import msgspec

import tracker
import tracker.filters
from tracker.cli.main import main
from tracker.config import Config

IMPORTS_IN_DOCS = (
    "tracker.config:load_config",
    "tracker.formats.recording:read_recording",
    "tracker.service.daemon:Daemon",
)


def public_names():
    names = [f"{home.__name__}:{name}" for home in (tracker, tracker.filters) for name in home.__all__]
    return [*names, *IMPORTS_IN_DOCS]


def parameters(function):
    """Each parameter's name, kind and default. A default that is no plain value is only noted."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[each.name, each.kind.name, _default(each.default)] for each in listed if each.name != "self"]


def describe(name):
    """The parameters of a function or class, and those of its public members; None for a property."""
    thing = pkgutil.resolve_name(name)
    described = {"": parameters(thing)} if callable(thing) else {}
    for member in dir(thing) if inspect.isclass(thing) or inspect.ismodule(thing) else ():
        value = inspect.getattr_static(thing, member)
        home = str(getattr(getattr(thing, member, None), "__module__", ""))
        is_ours = home.startswith("tracker") if inspect.isclass(thing) else home == thing.__name__
        if member.startswith("_"):
            continue
        if isinstance(value, property):
            described[member] = None
        elif is_ours and callable(getattr(thing, member)):
            described[member] = parameters(getattr(thing, member))
    return described


def commands():
    """For each command: its flags with their choices, and how many arguments it requires."""
    context, described = click.Context(main), {}
    for name in main.list_commands(context):
        listed = main.get_command(context, name).params
        options = [each for each in listed if isinstance(each, click.Option)]
        described[name] = {
            "flags": {
                flag: {"takes_value": not each.is_flag, "choices": list(getattr(each.type, "choices", ()))}
                for each in options
                for flag in each.opts + each.secondary_opts
            },
            "required": sum(each.required for each in listed),
        }
    return described


def fields(kind, prefix=""):
    """The dotted keys of a struct and of those within it, each with the words that it may be."""
    return _fields(msgspec.inspect.type_info(kind), prefix)


def config_keys():
    return fields(Config)


def _fields(info, prefix):
    inspected = msgspec.inspect
    if isinstance(info, inspected.StructType):
        found = {}
        for field in info.fields:
            key = f"{prefix}.{field.encode_name}".lstrip(".")
            found |= {key: []} | _fields(field.type, key)
        return found
    if isinstance(info, inspected.LiteralType):
        return {prefix: list(info.values)}
    if isinstance(info, inspected.UnionType):
        return {key: words for each in info.types for key, words in _fields(each, prefix).items()}
    if isinstance(info, inspected.DictType):
        return _fields(info.value_type, f"{prefix}.*")
    if isinstance(info, inspected.ListType):
        return _fields(info.item_type, f"{prefix}.*")
    return _fields(info.type, prefix) if isinstance(info, inspected.Metadata) else {}


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if value is None or isinstance(value, int | float | str) else "optional"
