"""Runs Ganak as a program of its own: a weighted CNF on standard input, its count on standard output."""

import ctypes
import json
import os
import resource
import signal
import sys

_MEMORY_LIMIT = 2 << 30
_PR_SET_PDEATHSIG = 1


def _exit_when_orphaned() -> None:
    """A parent that is killed cannot clean up, so the kernel is asked to send SIGHUP.

    The handler is C's `_exit`, since one in Python would wait until Ganak returns. Its argument is the signal's
    number, 1, and a postmaster does not take that exit status for a crash.
    """
    libc = ctypes.CDLL(None)
    libc.signal(signal.SIGHUP, libc._exit)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
    libc.prctl(_PR_SET_PDEATHSIG, signal.SIGHUP)


def main() -> None:
    parent, *search_path = sys.argv[1:]
    if sys.platform == "linux":
        _exit_when_orphaned()
        _, hard_limit = resource.getrlimit(resource.RLIMIT_AS)
        if hard_limit == resource.RLIM_INFINITY or hard_limit > _MEMORY_LIMIT:
            resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_LIMIT, _MEMORY_LIMIT))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if os.getppid() != int(parent):
        return
    # Ganak chats on standard output.
    result = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    sys.path[:0] = search_path
    import pyganak

    problem = json.load(sys.stdin)
    counter = pyganak.WeightedCounter()
    counter.new_vars(problem["variables"])
    counter.add_clauses(problem["clauses"])
    for variable, prob in enumerate(problem["probs"], 1):
        counter.set_lit_weight(variable, prob)
        counter.set_lit_weight(-variable, 1 - prob)
    result.write(f"{counter.count()!r}\n")
    result.close()


if __name__ == "__main__":
    main()
