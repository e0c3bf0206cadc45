"""Time torchcad beside nonconform 2.0.0 in one run, and print a Markdown table."""

import argparse
import csv
import importlib
import warnings
from pathlib import Path

import torch
from harness import COLUMNS, HEADER, HERE, Harness, add_options

from torchcad import ConformalWarning

CASES = {}
for path in sorted(HERE.glob("cases*.py")):
    CASES |= importlib.import_module(path.stem).CASES

parser = argparse.ArgumentParser(description=__doc__)
add_options(parser)
parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
parser.add_argument("--out", type=Path, help="also write the table to this .csv")
options = parser.parse_args()

warnings.simplefilter("ignore", ConformalWarning)
with Harness(options.device, options.peer_python, options.quick) as run:
    print(f"{run.description}\n\n{HEADER}")
    for name in options.only:
        torch.manual_seed(0)
        CASES[name](run)
print(f"\nMissed targets: {'; '.join(run.missed) or 'none'}")
if options.out:
    with options.out.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([COLUMNS, *run.rows])
