"""The manual's examples run, and print what it says they print.

A page's blocks run in order in one empty folder. A `python` block is code or a doctest. A `console`
block is `$ command` lines, each followed by its output, in which `...` stands for any text. A block
whose first line is `# name.toml` or `# name.csv` is saved under that name.
"""

import doctest
import re
from pathlib import Path

import pytest
from command_line import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
@pytest.mark.usefixtures("in_empty_folder")
def test_examples(page):
    namespace = {"__name__": "manual"}
    for language, block in re.findall(
        r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    ):
        if named := re.match(r"# (\S+\.(?:toml|csv))\n", block):
            Path(named[1]).write_text(block[named.end() :], encoding="utf-8")
        elif language == "console":
            _run_session(block)
        elif language == "python" and ">>> " in block:
            test = doctest.DocTestParser().get_doctest(block, namespace, page.name, None, 0)
            assert not doctest.DocTestRunner(optionflags=FLAGS).run(test, clear_globs=False).failed
            namespace = test.globs
        elif language == "python":
            exec(block, namespace)


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def _run_session(block):
    for entry in re.split(r"^\$ ", block.replace("\\\n", " "), flags=re.M)[1:]:
        command, _, expected = entry.partition("\n")
        ran = run(command)
        shown = ran.err[ran.err.find("Error:") :] if ran.code == 2 else ran.out
        matches = doctest.OutputChecker().check_output(expected.strip(), shown.strip(), FLAGS)
        assert matches, f"$ {command}\n{ran.err}{ran.out}"
