import re

import pytest

from . import manual
from .helpers import ROOT

WITH_CODE = [page for page in manual.PAGES if manual.SNIPPET.search(page.read_text())]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_snippets_print_what_the_page_shows(page):
    for shown, printed in manual.run(page):
        assert printed == shown


@pytest.mark.parametrize("page", [*manual.PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]
