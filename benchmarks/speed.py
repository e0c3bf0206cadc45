"""Time torchcad beside nonconform 2.0.0 in one run, and print a Markdown table."""

import argparse
import importlib
import warnings

import torch
from harness import HEADER, HERE, Harness, add_options

from torchcad import ConformalWarning

CASES = {}
for path in sorted(HERE.glob("cases*.py")):
    CASES |= importlib.import_module(path.stem).CASES

parser = argparse.ArgumentParser(description=__doc__)
add_options(parser)
parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
options = parser.parse_args()

warnings.simplefilter("ignore", ConformalWarning)
with Harness(options.device, options.peer_python, options.quick) as run:
    print(f"{run.description}\n\n{HEADER}")
    for name in options.only:
        torch.manual_seed(0)
        CASES[name](run)
print(f"\nMissed targets: {'; '.join(run.missed) or 'none'}")
