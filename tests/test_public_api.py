"""What programs may rely on. `public_api.txt` may gain lines, but never lose or change one."""

import dataclasses
import inspect
from pathlib import Path

import jaxmatch as jm
from jaxmatch.cli.flags import make_parser
from jaxmatch.engine.hits import Hit
from jaxmatch.tasks.align.alignments import Alignment


def parameters(name, function):
    """A line for each parameter, so that a new one adds a line and changes none."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = place if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else "keyword"
        yield f"{name} takes {where}: {parameter.replace(annotation=parameter.empty)}"


def library():
    for name in jm.__all__:
        value = getattr(jm, name)
        if not inspect.isclass(value):
            yield from parameters(name, value)
        elif issubclass(value, Exception):
            yield f"{name} is a {value.__base__.__name__}"
        elif value is jm.Status:
            yield from (f"Status.{status.name} = {status.value}" for status in value)
        elif issubclass(value, tuple):
            yield f"{name} is {value._fields}"
        else:
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            for member in {*vars(value), *(field.name for field in fields)}:
                if not member.startswith("_"):
                    yield f"{name}.{member}"
                    if callable(method := getattr(value, member, None)):
                        yield from parameters(f"{name}.{member}", method)
    yield f"a row of Hits is {Hit._fields}"
    yield f"a row of Alignments is {Alignment._fields}"


def flags():
    (commands,) = make_parser()._subparsers._group_actions
    for name, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar]:
                for choice in action.choices or [""]:
                    yield f"jaxmatch {name} {flag} {choice}".strip()


def test_names_signatures_and_flags_are_pinned():
    pinned = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert sorted([*library(), *flags()]) == pinned
