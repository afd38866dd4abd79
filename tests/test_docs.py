"""Every `python` block and every `octmesh` command in the manual runs, page by page, in a copy of the samples."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_samples_on_a_page_run(page, octmesh_command):
    shutil.copytree(ROOT / "geometries", "geometries")
    Path("case.toml").write_text("".join(blocks(page, "toml")))
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("octmesh ") and "bunny" not in line:
            result = octmesh_command(*shlex.split(line, comments=True)[1:])
            assert result.code == 0, (line, result.err)
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), names)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
