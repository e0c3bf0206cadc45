"""Time torchcad beside nonconform 2.0.0 in one run, and print a Markdown table."""

import argparse
import platform
import warnings

import torch
from cases import CASES
from harness import HEADER, Harness

from torchcad import ConformalWarning

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--peer-python", help="a Python 3.12 that has nonconform 2.0.0")
parser.add_argument("--device", default="cpu")
parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
parser.add_argument("--quick", action="store_true", help="tiny sizes, whose ratios mean nothing")
options = parser.parse_args()

threads = torch.get_num_threads()
warnings.simplefilter("ignore", ConformalWarning)
run = Harness(options.device, options.peer_python, options.quick)
print(f"torch {torch.__version__} on {run.device}, {platform.machine()}, {threads} threads\n")
print(HEADER)
for name in options.only:
    torch.manual_seed(0)
    CASES[name](run)
print(f"\nMissed targets: {'; '.join(run.missed) or 'none'}")
