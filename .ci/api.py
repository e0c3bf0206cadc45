"""Fail if the public API breaks that of the last release, which ``released_api.pyi`` records.

python .ci/api.py                    compare
python .ci/api.py --record FOLDER    record the release that is checked out in FOLDER
"""

import argparse
import sys
from pathlib import Path

import griffe

SNAPSHOT = Path(__file__).with_name("released_api.pyi")
KIND = griffe.ParameterKind


def default_of(parameter, owner):
    """A named constant counts as its value, so that it may be renamed but not changed."""
    default = parameter.default
    if isinstance(default, griffe.ExprName) and default.canonical_path.startswith("torchcad."):
        return owner.modules_collection[default.canonical_path].value
    return default


def signature(function):
    parts = []
    for parameter in function.parameters:
        name, kind = parameter.name, parameter.kind
        if kind is KIND.keyword_only and not any(part.startswith("*") for part in parts):
            parts.append("*")
        if kind in (KIND.var_positional, KIND.var_keyword):
            parts.append(("*" if kind is KIND.var_positional else "**") + name)
        else:
            default = default_of(parameter, function)
            parts.append(name if default is None else f"{name}={default}")
    return ", ".join(parts)


def public_members(owner):
    if owner.is_class:
        members = owner.all_members
        return {x: members[x] for x in members if x == "__init__" or not x.startswith("_")}
    names = [*map(str, owner.exports or ()), *(x for x in owner.modules if not x.startswith("_"))]
    return {name: owner[name] for name in names}


def outline(owner, indent=""):
    """The public names as a stub, wherever they are defined. Modules are written as classes."""
    for name, member in sorted(public_members(owner).items()):
        if member.is_module or member.is_class:
            yield f"{indent}class {name}:"
            yield from list(outline(member, indent + "    ")) or [indent + "    ..."]
        elif member.is_function:
            yield f"{indent}def {name}({signature(member)}): ..."
        else:
            yield f"{indent}{name}: ..."


def stub_of(folder):
    package = griffe.load("torchcad", search_paths=[folder], try_relative_path=False)
    return "\n".join(outline(package)) + "\n"


def breakages(released, present):
    with (
        griffe.temporary_visited_module(released, module_name="torchcad") as old,
        griffe.temporary_visited_module(present, module_name="torchcad") as new,
    ):
        found = griffe.find_breaking_changes(old, new)
        return [f"{x.obj.path}: {x.kind.value} ({x.old_value})" for x in found]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", metavar="FOLDER")
    if folder := parser.parse_args().record:
        SNAPSHOT.write_text(stub_of(folder))
    else:
        sys.exit("\n".join(breakages(SNAPSHOT.read_text(), stub_of(SNAPSHOT.parent.parent))) or 0)
