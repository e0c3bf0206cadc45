"""The built reference shows every public name and argument, and nothing internal."""

import re
import shutil

import griffe
import pytest

from .helpers import ROOT, run_python

pytest.importorskip("zensical", reason="needs the docs extra")
yaml = pytest.importorskip("yaml")

PLUGIN = yaml.safe_load((ROOT / "mkdocs.yml").read_text())["plugins"][-1]["mkdocstrings"]
HIDDEN = [x.removeprefix("!") for x in PLUGIN["handlers"]["python"]["options"]["filters"]]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    for name in ("docs", "examples", "torchcad"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "mkdocs.yml", folder)
    run_python("-m", "zensical", "build", cwd=folder)
    return "".join(page.read_text() for page in folder.glob("site/reference/*.html"))


@pytest.fixture(scope="module")
def public():
    """Each public object, by the place where it is defined."""
    extensions = griffe.load_extensions(str(ROOT / "docs/scripts/reference.py"))
    package = griffe.load(
        "torchcad", search_paths=[ROOT], extensions=extensions, docstring_parser="google"
    )
    modules = [package, *(x for x in package.modules.values() if not x.name.startswith("_"))]
    exported = [module[str(name)] for module in modules for name in module.exports]
    return {x.canonical_path: x for x in exported if not x.is_module}


def is_filtered(name):
    return any(re.search(pattern, name) for pattern in HIDDEN)


def described(owner):
    """The arguments and attributes that have an entry in the docstring, or are named in it."""
    text = owner.docstring.value if owner.docstring else ""
    return {*re.findall(r"^    \**(\w+):", text, re.MULTILINE), *re.findall(r"``(\w+)", text)}


def members(owner):
    """Methods and properties. One that overrides a documented one needs no text of its own."""
    for name, member in owner.all_members.items() if owner.is_class else ():
        inherited = [x.members[name] for x in owner.mro() if name in x.members]
        is_code = member.is_function or "property" in member.labels
        needs_text = member.docstring or not any(x.docstring for x in inherited)
        if is_code and needs_text and not is_filtered(name):
            yield member


def test_every_public_name_is_shown(site, public):
    shown = {anchor.split(".")[-1] for anchor in re.findall(r'<h\d id="(torchcad[\w.]+)"', site)}
    assert len(public) > 70 and not {x.name for x in public.values()} - shown


def test_every_name_and_argument_is_described(public):
    missing = set()
    for owner in public.values():
        for part in (owner, *members(owner)):
            if not part.docstring and part.name not in described(owner):
                missing.add(part.canonical_path)
            elif not part.is_attribute:
                names = {x.name for x in part.parameters} - {"self", "cls"} - described(part)
                missing |= {f"{part.canonical_path}({x})" for x in names if x[0] != "_"}
    assert not missing, "\n".join(sorted(missing))


def test_nothing_internal_or_unrendered_is_shown(site):
    internal = "state_|scorer|dynamics|weigher|embedding|from_record|rank_table|require_flat|kept"
    assert not re.findall(rf'<h\d id="torchcad[\w.]*\.(?:{internal})"', site)
    prose = re.sub(r"<(pre|script)\b.*?</\1>", "", site, flags=re.DOTALL)
    assert not re.findall(r":(?:math|func|meth|class|mod|attr):|Args:|\]\[torchcad|\\[a-z]+", prose)
