"""The manual's snippets. ``python -m tests.manual PAGE...`` writes what they print into the pages.

A page's Python blocks run as one script. What a block prints stands in a text block after it,
together with torchcad's warnings.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from types import ModuleType

import numpy as np
import torch

from torchcad import ConformalWarning

from .helpers import ROOT

SNIPPET = re.compile(
    r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NEEDS_OTHER_LIBRARIES = ROOT / "docs/models.md"  # tests/libraries runs it


def show_warning(message, category, *_):
    if category is ConformalWarning:
        sys.stdout.write(textwrap.fill(f"ConformalWarning: {message}", 96) + "\n")


def run(page, script=None):
    """For each snippet, what the page says that it prints, and what it does print."""
    script, start, outputs = script or ModuleType("page"), os.getcwd(), []
    torch.manual_seed(0)
    np.random.seed(0)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as undo:
        undo.callback(os.chdir, start)
        undo.callback(sys.modules.pop, "page")
        snippets, sys.modules["page"] = SNIPPET.findall(page.read_text()), script
        os.chdir(folder)
        undo.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", ConformalWarning)
        warnings.showwarning = show_warning
        for code, shown in snippets:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, page.name, "exec"), vars(script))
            outputs.append((shown, re.sub(r" +$", "", printed.getvalue(), flags=re.MULTILINE)))
    return outputs


def variables(page):
    """What a page's snippets leave behind, as attributes."""
    run(page, script := ModuleType("page"))
    return script


def update(page):
    outputs = iter(run(page))

    def with_output(match):
        _, printed = next(outputs)
        return f"```python\n{match[1]}```\n" + (f"\n```text\n{printed}```\n" if printed else "")

    page.write_text(SNIPPET.sub(with_output, page.read_text()))


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "Agg")
    for name in sys.argv[1:]:
        update(Path(name).resolve())
