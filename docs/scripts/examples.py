"""A MkDocs hook: links to ``../examples/NAME.py`` lead to a page that shows that program."""

import re
from pathlib import Path

from mkdocs.structure.files import File

EXAMPLES = Path(__file__).parents[2] / "examples"


def on_files(files, config):
    for path in sorted(EXAMPLES.glob("*.py")):
        page = f"# examples/{path.name}\n\n```python\n{path.read_text()}```\n"
        files.append(File.generated(config, f"examples/{path.stem}.md", content=page))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\.\./examples/(\w+)\.py\)", r"examples/\1.md)", markdown)
