"""A griffe extension that prepares docstrings for the reference.

It turns Sphinx roles into links and MathML, and describes the arguments that mean the same
everywhere, so that each docstring need not repeat them.
"""

import re

import griffe
from latex2mathml.converter import convert

COMMON_ARGUMENTS = {
    "x": "The samples, in any container that the detector reads.",
    "alpha": "The target false discovery rate, in `(0, 1)`.",
    "groups": "Any hashable label a row; required if the calibration had groups.",
    "subjects": "A label a row; required if the calibration had subjects.",
    "method": '`"bh"` (WCS with weights), `"by"` or `"storey"`.',
    "pruning": "For WCS; see :func:`torchcad.functional.wcs`.",
    "max_share": "The largest share of anomalies that you expect. A score under which the batch "
    "has moved further selects nothing. None selects as usual, but warns beyond 0.2.",
    "confidence": "The probability that the bound holds, in `(0, 1)`.",
    "generator": "The source of random draws, on any device.",
    "seed": "Makes the random draws reproducible.",
    "validate": "Check values, at the cost of a device sync.",
    "path": "A local path or an fsspec URL.",
    "alarm_config": "The alarms' thresholds; none rings by default.",
    "clip_quantile": "Clip weights to this quantile and its complement, or None.",
    "features": "Maps a tensor of samples to the embeddings that the ratio is fitted on.",
    "max_samples": "The most rows of each sample to fit on.",
    "ax": "Where to draw; a new figure by default.",
}
# Only torchcad builds these, so their constructors are not shown.
RESULTS = {"Calibration", "ConformalResult", "Diagnosis", "Events", "Finding", "FrozenWeights"}
RESULTS |= {"BestOfResult", "Event", "Review"}
RESULTS |= {"FDPCertificate", "FPRCertificate", "MartingaleState", "MartingaleTrace"}
ROLE = re.compile(r":(\w+):`([^`]+)`")
EXAMPLE = re.compile(r"^Example:$", re.MULTILINE)


def parameters_of(owner):
    """The names that a caller passes, without the stars of ``*args`` and ``**kwargs``."""
    parameters = () if owner.is_module or owner.is_attribute else owner.parameters
    return [x.name for x in parameters if x.name not in ("self", "cls")]


def with_common_arguments(text, names):
    """``text`` with an ``Args`` section that is complete, as far as possible, and in order."""
    section = re.search(r"^Args:\n((?:    .*\n?)+)", text, re.MULTILINE)
    entries = re.findall(r"^(    \**(\w+):.*(?:\n     .*)*)", section[1] if section else "", re.M)
    common = {x: f"    {x}: {COMMON_ARGUMENTS[x]}" for x in names if x in COMMON_ARGUMENTS}
    lines = common | {name: entry for entry, name in entries}
    if len(lines) == len(entries):
        return text
    order = dict.fromkeys([*(name for name in names if name in lines), *lines])
    complete = "Args:\n" + "".join(f"{lines[name]}\n" for name in order)
    if section:
        return text.replace(section[0], complete)
    end = re.search(r"^(Attributes|Returns|Example):$|\Z", text, re.MULTILINE).start()
    return f"{text[:end]}\n\n{complete}\n{text[end:]}"


def formula(latex):
    """MathML needs no script in the browser. Markdown must not read its signs as markup."""
    return re.sub(r"[*_\[\]\\]", lambda sign: f"&#{ord(sign[0])};", convert(latex))


class Reference(griffe.Extension):
    def on_package(self, *, pkg, **_):
        griffe.DataclassesExtension().on_package(pkg=pkg)  # their arguments are needed now
        self.package = pkg
        self.prepare(pkg)

    def prepare(self, owner):
        if owner.name in RESULTS:
            owner.set_member("__init__", griffe.Function("__init__"))
        if owner.docstring:
            text = with_common_arguments(owner.docstring.value, parameters_of(owner))
            text = ROLE.sub(lambda role: self.markdown(*role.groups(), owner), text)
            owner.docstring.value = EXAMPLE.sub("Examples:", text).strip()
        for member in owner.members.values():
            if not member.is_alias:
                self.prepare(member)

    def markdown(self, role, content, owner):
        if role == "math":
            return formula(content)
        return f"[`{content.removeprefix('torchcad.')}`][{self.path_of(content, owner)}]"

    def path_of(self, name, owner):
        """A name is a member of the class, a public name, or one of the module's own."""
        if name.startswith("torchcad."):
            return name
        first = name.split(".")[0]
        scope = owner if owner.is_class else owner.parent
        if scope.is_class and first in scope.all_members:
            return f"{scope.all_members[first].canonical_path}{name[len(first) :]}"
        return (
            f"torchcad.{name}" if first in self.package.members else f"{owner.module.path}.{name}"
        )
