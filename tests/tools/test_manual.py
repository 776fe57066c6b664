"""The README's commands work as written, and the manual's links lead somewhere."""

import re
import shlex

import pytest

from tests.support.system import ROOT, plantwatch

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def test_the_readmes_fits_and_its_replay_run_as_written(tmp_path):
    commands = re.findall("^plantwatch (.*)", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert len(commands) == 5
    for command in commands:
        plantwatch(*shlex.split(command), cwd=tmp_path)
    assert "feed.value.sd" in (tmp_path / "estimates.csv").read_text()


def anchors(page):
    headings = re.findall("^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_each_link_leads_to_a_page_and_its_heading(page):
    broken = []
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text()):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken
