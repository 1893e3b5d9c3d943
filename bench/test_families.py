"""Every operator, on every backend and beside every peer. `python -m bench run` runs this."""

import math
import time
from contextlib import nullcontext
from functools import lru_cache
from typing import NamedTuple

import pytest

import gpufilt as gf
from bench import machine
from bench.cases import CASES
from bench.peers import PEERS, Peer
from bench.prepared_case import PreparedCase
from bench.runs import PLACEMENTS, Timing

# On a CPU the files' codec takes nearly all the time, whatever the filter.
FILE_TO_FILE_ON_A_CPU = ("gaussian, sigma 2", "uint16")


class Contender(NamedTuple):
    backend: str
    placement: str
    peer: Peer | None = None

    @property
    def library(self):
        return self.peer.name if self.peer else "gpufilt"

    def __str__(self):
        return f"{self.library if self.peer else self.backend} {PLACEMENTS[self.placement]}"


def contenders(case, dtype):
    for backend in gf.available_backends():
        places = ["device", "bus", "file"] if backend == "cuda" else ["host"]
        places += ["file"] * (backend == "cpu" and (case.name, dtype) == FILE_TO_FILE_ON_A_CPU)
        yield from (Contender(backend, placement) for placement in places)
    for peer in PEERS:
        if peer.dialect in case.peers and (peer.backend == "cpu" or machine.has_gpu()):
            places = ["device", "bus"] if peer.backend == "cuda" else ["host"]
            yield from (Contender(peer.backend, placement, peer) for placement in places)


def first_usual_cases():
    """The number of one case for each operator, which is all that a quick run times."""
    usual = [(index, case) for index, case in enumerate(CASES) if case.scale in ("usual", None)]
    return set({case.operator: index for index, case in reversed(usual)}.values())


def pytest_generate_tests(metafunc):
    """Small sizes first: they tell what the larger ones would cost."""
    quick = first_usual_cases()
    entries = [
        pytest.param(index, dtype, side, it, id=f"{case.name}, {dtype}, {side}: {it}")
        for index, case in enumerate(CASES)
        if metafunc.config.getoption("--full") or index in quick
        for dtype in case.dtypes
        for side in metafunc.config.recorder.sides
        for it in contenders(case, dtype)
    ]
    metafunc.parametrize(("index", "dtype", "side", "contender"), entries)


@lru_cache(maxsize=1)
def trial_of(index, dtype, side):
    machine.free_gpu_memory()
    return PreparedCase(CASES[index], dtype, side)


def test_speed(benchmark, recorder, tmp_path, index, dtype, side, contender):
    case, peer = CASES[index], contender.peer
    key = (case.name, dtype, contender.library, contender.backend, contender.placement)

    def leave_out(reason, what=f"{case.name}, {dtype}, {side}: {contender}"):
        recorder.leave_out(f"{what}: {reason}")
        pytest.skip(reason)

    if recorder.would_be_slow(key, side):
        leave_out("it would take too long")
    if key in recorder.faulty:
        leave_out("it failed on a smaller size")
    if peer:
        try:
            library = peer.load()
        except Exception as error:
            leave_out(f"it does not import ({error})", what=peer.name)

    prepared = trial_of(index, dtype, side)
    with peer.configured(library) if peer else nullcontext():
        try:
            if peer:
                call = prepared.theirs(peer, library, contender.placement)
            else:
                call = prepared.ours(contender.backend, contender.placement, tmp_path)
            # The first call compiles, plans and touches memory. The second sets the rounds.
            fault = prepared.fault(call.fetch(call.run()), is_ours=not peer)
        except MemoryError:
            leave_out("there is not enough memory")
        except Exception as error:
            fault = f"it raised {error!r}"
        if fault and peer:  # that is no reason to lose the run
            recorder.faulty.add(key)
            leave_out(fault)
        if fault:
            recorder.leave_out(f"{case.name}, {dtype}, {side}: {contender}: FAILED, {fault}")
            pytest.fail(fault)

        start = time.perf_counter()
        call.run()
        rounds = math.ceil(recorder.effort.seconds / (time.perf_counter() - start))
        benchmark.pedantic(call.run, rounds=min(max(rounds, recorder.effort.least_rounds), 1000))

    stats = benchmark.stats.stats
    recorder.add(
        Timing(
            case.family,
            case.name,
            dtype,
            side,
            *key[2:],
            stats.median,
            stats.iqr,
            stats.rounds,
            prepared.bytes,
        )
    )
