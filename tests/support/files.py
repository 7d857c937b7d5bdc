import io
import re
import shlex
from pathlib import Path

import click
import pytest

from happi_pg.client.commands.load_options import with_file_options
from happi_pg.errors import HappiError
from happi_pg.loading.options import Options, Report
from happi_pg.loading.reader import read_facts


def read(content, name="facts", report=None, **options):
    stream = io.BytesIO(content if isinstance(content, bytes) else content.encode())
    return list(read_facts(stream, Path(name), Options(**options), report or Report(name)))


def typed(flags):
    """The options that these words of a command line stand for."""
    command = click.command()(with_file_options(lambda reading: None))
    return command.make_context("load", shlex.split(flags)).params


def refusal(content, **options):
    with pytest.raises(HappiError) as caught:
        read(content, **options)
    return " ".join(filter(None, [str(caught.value), caught.value.detail, caught.value.hint]))


def follow(content, *hints):
    """The facts after taking each hint in turn. Each must be offered, in these words but for what it leaves open."""
    flags = ""
    for hint in hints:
        offered = re.sub(
            r"--predicate \w+", "--predicate NAME", re.sub(r"--default-prob \S+", "--default-prob P", hint)
        )
        assert offered in refusal(content, **typed(flags))
        flags += f" {hint}"
    return read(content, **typed(flags))
