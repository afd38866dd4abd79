"""Hints can be pasted into the user's shell."""

import shlex
import sys

import pytest

from octmesh.base.wording import patch_flag, quoted
from octmesh.building.rules.parsing import checked_rules


@pytest.mark.parametrize("word", ["a.h5", "my mesh.h5", "a&b", "it's", 'a "b"', "$HOME", "a\\b", "hi!"])
def test_a_quoted_word_is_one_word_in_sh(word):
    assert shlex.split(quoted(word)) == [word]


def test_cmd_gets_double_quotes(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert quoted(r"C:\my meshes\a.h5") == r'"C:\my meshes\a.h5"'
    assert patch_flag("my wing", 3) == """--refine "patch name='my wing' level=3\""""
    checked_rules(patch_flag("my wing", 3).split('"')[1])
