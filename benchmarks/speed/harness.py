"""What every speed case gets: data on the device, timers for both sides, and the report."""

import json
import operator
import os
import platform
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from measure import Cost, best, host_peak, measure

HERE = Path(__file__).parent
COLUMNS = ("Work", "torchcad", "Beside", "That takes", "Result", "Target")
HEADER = f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|"


def _text(cost):
    time = f"{cost.seconds:.2f} s"
    for unit, scale in (("ms", 1e3), ("µs", 1e6)):
        if cost.seconds * scale < 1000:
            time = f"{cost.seconds * scale:.3g} {unit}"
    return f"{time}, {cost.megabytes:.0f} MB" if cost.megabytes >= 1 else time


def add_options(parser):
    parser.add_argument("--peer-python", help="a Python 3.12 that has nonconform 2.0.0")
    parser.add_argument("--device", default="cpu", help="such as cuda; the rivals stay on the CPU")
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes, whose ratios mean nothing"
    )


class Harness:
    def __init__(self, device, peer_python, quick):
        self.device, self.peer_python, self.quick = torch.device(device), peer_python, quick
        self.missed, self.rows = [], []
        self.peer_values = []
        self.has_peer, self._peer = peer_python is not None, None

    def __enter__(self):
        return self

    def __exit__(self, *error):
        if self._peer is not None:
            self._peer.communicate()

    @property
    def description(self):
        cuda = self.device.type == "cuda"
        name = torch.cuda.get_device_name(self.device) if cuda else platform.machine()
        versions = f"torch {torch.__version__}, numpy {np.__version__}"
        return f"{versions}, on {self.device} ({name}), {torch.get_num_threads()} threads"

    def size(self, count):
        return max(count // 1000, 100) if self.quick else count

    def normal(self, count):
        return torch.randn(self.size(count), dtype=torch.float64).to(self.device)

    def batch(self, count, share=0.02):
        """Normal scores, of which ``share`` are anomalies."""
        scores = self.normal(count)
        return scores + 5 * (torch.rand(len(scores)) < share).to(self.device)

    def _synchronize(self):
        # Kernels run behind the host, so a timer must wait for them, and on their own device.
        if self.device.type == "mps":
            torch.mps.synchronize()
        elif self.device.type != "cpu":
            getattr(torch, self.device.type).synchronize(self.device)

    def _peak(self, work):
        if self.device.type != "cuda":
            return host_peak(work)
        torch.cuda.reset_peak_memory_stats(self.device)
        before = torch.cuda.memory_allocated(self.device)
        work()
        return (torch.cuda.max_memory_allocated(self.device) - before) / 1e6

    def time(self, *works, repeats=7):
        repeats = 1 if self.quick else repeats
        costs = measure(*works, repeats=repeats, synchronize=self._synchronize, peak=self._peak)
        return costs[0] if len(costs) == 1 else costs

    def best(self, work, least=1, on_host=False):
        """Seconds alone, for work that may take microseconds."""
        wait = self._synchronize if self.device.type != "cpu" and not on_host else lambda: None
        return best(work, wait, least, 0 if self.quick else 0.01)

    def _ask_peer(self, name, arguments, repeats):
        if self._peer is None:  # one process serves the whole run: importing takes seconds
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            quiet = os.environ | {"TQDM_DISABLE": "1"}
            self._peer = subprocess.Popen([self.peer_python, HERE / "peer.py"], env=quiet, **pipes)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "arguments.npz")
            np.savez(path, *(x.cpu().numpy() if torch.is_tensor(x) else x for x in arguments))
            print(json.dumps([name, str(path), repeats]), file=self._peer.stdin, flush=True)
            if not (answer := self._peer.stdout.readline()):
                raise RuntimeError(f"the peer failed at {name}")
        return json.loads(answer)

    def peer(self, name, *arguments, repeats=3):
        """The cost of the same work, on the same numbers, in nonconform. None without a peer."""
        if not self.has_peer:
            return None
        *cost, self.peer_values = self._ask_peer(name, arguments, repeats)
        return Cost(*cost)

    def peer_best(self, name, *arguments):
        """:meth:`best` in nonconform."""
        return self._ask_peer(name, arguments, None)

    def _row(self, work, ours, beside, theirs, result, target, is_met):
        if not is_met:
            self.missed.append(work)
        cells = (work, ours, beside, theirs, result, target + ("" if is_met else ": **missed**"))
        print(f"| {' | '.join(cells)} |", flush=True)
        self.rows.append([cell.replace("`", "").replace("*", "") for cell in cells])

    def _compare(self, work, ours, beside, theirs, target, is_speedup):
        if theirs is None:
            return self._row(work, _text(ours), beside, "not run", "", "", True)
        ratio = ours.seconds / theirs.seconds
        ratio, holds = (1 / ratio, operator.ge) if is_speedup else (ratio, operator.le)
        number = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
        result = f"{number}× {'faster' if is_speedup else 'the time'}"
        goal = "" if target is None else f"{'≥' if is_speedup else '≤'} {target:,}×"
        is_met = target is None or holds(ratio, target)
        return self._row(work, _text(ours), beside, _text(theirs), result, goal, is_met)

    def faster(self, work, ours, beside, theirs, target=None):
        self._compare(work, ours, beside, theirs, target, True)

    def within(self, work, ours, beside, theirs, target=None):
        self._compare(work, ours, beside, theirs, target, False)

    def at_most(self, work, value, limit, unit):
        self._row(work, "", "", "", f"{value:.3g}{unit}", f"≤ {limit:g}{unit}", not value > limit)


def per_step(cost, steps):
    return cost and Cost(cost.seconds / steps, 0)
