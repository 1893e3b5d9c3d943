"""Run a Python module or script on virtual GPUs. The exit status is not 0 if a check reports.

The processes that it starts see the same kind of GPUs, and their reports count too.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.virtual_gpu import journal
from tests.virtual_gpu.machine import MAX_DEVICES

HERE = Path(__file__).parent


def parse(arguments):
    parser = argparse.ArgumentParser(
        "python -m tests.virtual_gpu",
        "%(prog)s [--gpus N] [--memory GIB] [--architecture SM] (-m MODULE | SCRIPT) ARGS...",
        __doc__,
    )
    counts = range(MAX_DEVICES + 1)
    parser.add_argument("--gpus", type=int, default=1, choices=counts, metavar="N")
    parser.add_argument("--memory", type=float, default=8, metavar="GIB", help="of each GPU")
    parser.add_argument("--architecture", type=int, default=80, metavar="SM")
    parser.add_argument("--busy", type=int, action="append", default=[], metavar="GPU",
                        help="one that another process has taken")  # fmt: skip
    parser.add_argument("-m", dest="module", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    parser.add_argument("script", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if not options.module and not options.script:
        parser.error("give -m MODULE or a SCRIPT")
    return options


def main(arguments):
    options = parse(arguments)
    command = ["-m", *options.module, *options.script] if options.module else options.script
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "journal": str(Path(folder, "journal")),
            "devices": options.gpus,
            "memory": int(options.memory * 2**30),
            "architecture": options.architecture,
            "busy": options.busy,
        }
        paths = HERE / "startup", HERE.parents[1], os.environ.get("PYTHONPATH")
        environment = os.environ | {
            journal.SETTINGS: json.dumps(settings),
            "PYTHONPATH": os.pathsep.join(map(str, filter(None, paths))),
        }
        status = subprocess.call([sys.executable, *command], env=environment)
        launches, reports = journal.read(Path(settings["journal"]))
    shares = (f"{launches[device]} launches on GPU {device}" for device in range(options.gpus))
    print(f"virtual GPU: {', '.join([*shares, f'{len(reports)} reports'])}", file=sys.stderr)
    for text, count in Counter(reports).items():
        print(f"virtual GPU: {count} x {text}", file=sys.stderr)
    return 128 - status if status < 0 else status or int(bool(reports))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
