"""libyaml reads and writes a config as PyYAML's own code does."""

import re

from helpers import ROOT

from noisyagg_cli import InputError
from noisyagg_cli.config import yaml_io

ODD_TEXTS = [
    "a: &é 1\nb: [φ,5, 1,5]",
    "φ: [0,5, 1,5]",
    "a: [x ? 1]",
    "a: >#\n  b",
    "a: ! 1",
    "a: {b:, c}",
    "a: 😀",
    "a: '\udce9'",
    'a: "\\udce9"',
    "a: " + "[" * 100_000,
    "a: 1\n---\nb: 2",
    "%YAML 1.3\n---\na: 1",
]


def read_and_written(text):
    try:
        document = yaml_io.parse_yaml(text, "config")
    except InputError as error:
        return str(error)
    return document, yaml_io.dump_yaml(document.data)


def test_both_libraries_agree(monkeypatch):
    texts = [path.read_text("utf-8") for path in sorted(ROOT.glob("configs/*.yaml"))] + ODD_TEXTS
    quick = list(map(read_and_written, texts))
    monkeypatch.setattr(yaml_io, "_CORNERS", re.compile(""))
    assert quick == list(map(read_and_written, texts))
