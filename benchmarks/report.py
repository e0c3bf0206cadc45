"""Run the device tests and the speed benchmarks on one device, and print a report to send us."""

import argparse
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import torch

import torchcad

ROOT = Path(__file__).parent.parent


def section(title, *arguments):
    """Print all that a Python command writes, and return whether it succeeded."""
    print(f"\n## {title}\n", flush=True)
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, stderr=subprocess.STDOUT)
    return done.returncode == 0


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cuda", help="such as cuda:1 or mps; cuda by default")
parser.add_argument("--quick", action="store_true", help="a few tests and tiny sizes, as a trial")
options = parser.parse_args()

try:
    device = torch.device(options.device)
    torch.ones(1, device=device).item()
except Exception as error:  # its class depends on the backend
    reason = str(error).partition("\n")[0]
    parser.error(f"torch {torch.__version__} cannot use the device {options.device!r}: {reason}")

name = platform.processor() or platform.machine()
if get_name := getattr(getattr(torch, device.type, None), "get_device_name", None):
    name = get_name(device)
libraries = ", ".join(f"{x} {version(x)}" for x in ("numpy", "scipy", "scikit-learn"))
print(f"torchcad {torchcad.__version__}, Python {platform.python_version()}, {platform.platform()}")
print(f"torch {torch.__version__} (CUDA {torch.version.cuda or 'none'}), {libraries}")
print(f"Device: {device} ({name})")
if options.quick:
    print("This is a quick trial, so its timings mean nothing.")

tests = ["-m", "pytest", f"--device={device}", "--device-only", "--numprocesses=0"]
tests += ["--quiet", "--tb=line", "--color=no", "--disable-warnings"]
tests += ["--continue-on-collection-errors"]
tests += ["tests/functional/test_p_values.py" if options.quick else "tests"]
speed = ["benchmarks/speed/run.py", f"--device={device}"]
speed += ["--quick", "--only", "core", "detector"] if options.quick else []

have_passed, is_timed = section("Tests", *tests), section("Timings", *speed)
print(f"\nThe tests {'passed' if have_passed else 'FAILED'}.", end=" ")
print(f"The benchmarks {'ran to the end' if is_timed else 'FAILED'}.")
sys.exit(0 if have_passed and is_timed else 1)
