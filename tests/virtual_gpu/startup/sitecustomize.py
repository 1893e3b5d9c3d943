"""Python imports this at its start, in each process under `python -m tests.virtual_gpu`."""

import os
import traceback

if __name__ == "sitecustomize":
    try:
        from tests.virtual_gpu import journal

        journal.start()
    except BaseException:  # Python would print it and go on, with no GPU and no checks
        traceback.print_exc()
        os._exit(1)
