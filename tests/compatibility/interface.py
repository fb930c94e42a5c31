"""Describes what a program can rely on, in a form that can be stored and compared."""

import inspect
import pkgutil

import click
import msgspec
from prometheus_client.parser import text_string_to_metric_families

import tracker
import tracker.filters
from tracker.cli.main import main
from tracker.config import Config
from tracker.messages import Pose
from tracker.scoring.figures import Scores

IMPORTS_IN_DOCS = (
    "sim.crowd:crowd",
    "sim.scenarios:stations",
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


def commands(group=main, prefix=""):
    """For each command and subcommand: its flags and arguments with their choices, and how many it needs."""
    context, described = click.Context(group), {}
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        options = [each for each in command.params if isinstance(each, click.Option)]
        described[prefix + name] = {
            "flags": {
                flag: {"takes_value": not each.is_flag, "choices": _choices(each)}
                for each in options
                for flag in each.opts + each.secondary_opts
            },
            "arguments": [_choices(each) for each in command.params if each not in options],
            "required": sum(each.required for each in command.params),
        }
        if isinstance(command, click.Group):
            described |= commands(command, f"{prefix}{name} ")
    return described


def metrics(text):
    """The names in the text of /metrics, each with the names of its labels."""
    found = {}
    for family in text_string_to_metric_families(text):
        if family.name.startswith("tracker"):
            found[family.name] = sorted({label for sample in family.samples for label in sample.labels})
    return found


def fields(kind, prefix=""):
    """The dotted keys of a struct and of those within it, each with the words that it may be."""
    return _fields(msgspec.inspect.type_info(kind), prefix)


def messages():
    described = {kind.__name__: fields(kind) for kind in (tracker.Bearing, tracker.Estimate, Pose)}
    return described | {"Scores": {name: [] for name in Scores.__struct_encode_fields__}}  # It holds itself.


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


def _choices(parameter):
    return list(getattr(parameter.type, "choices", ()))


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if value is None or isinstance(value, int | float | str) else "optional"
