"""Runs the `happi` command in a process of its own, without paying for Python's start and its libraries each time.

A server process imports the commands' modules, and then forks once for each command. The child gets the caller's
arguments, environment, folder and pipes. Some tests still start the command afresh, as the examples in the docs do.
"""

import contextlib
import functools
import gc
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_SECONDS_ALLOWED = 120
_one_at_a_time = threading.Lock()


@functools.cache
def _server():
    ours, theirs = socket.socketpair()
    with theirs:
        command = [sys.executable, "-m", __name__, str(theirs.fileno())]
        # The children inherit the server's sys.stdin and sys.stdout, which must be made for pipes.
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=Path(__file__).parents[2], pass_fds=[theirs.fileno()], **pipes) as launcher:
            assert launcher.wait() == 0
    return ours


def _read_all(descriptor):
    with open(descriptor, "rb") as pipe:
        return pipe.read()


def _write_all(descriptor, data):
    with contextlib.suppress(BrokenPipeError), open(descriptor, "wb") as pipe:
        pipe.write(data)


def _as_text(output):
    return output.decode().replace("\r\n", "\n").replace("\r", "\n")


def run(arguments, input="", text=True):
    """Like subprocess.run with capture_output."""
    with _one_at_a_time, ThreadPoolExecutor(3) as threads:
        server = _server()
        (stdin, to_stdin), (from_stdout, stdout), (from_stderr, stderr) = os.pipe(), os.pipe(), os.pipe()
        socket.send_fds(server, [b"."], [stdin, stdout, stderr])
        for descriptor in (stdin, stdout, stderr):
            os.close(descriptor)
        server.sendall(json.dumps([arguments, dict(os.environ), os.getcwd()]).encode() + b"\n")
        threads.submit(_write_all, to_stdin, input.encode())
        outputs = threads.map(_read_all, [from_stdout, from_stderr])
        with server.makefile() as replies:
            status = int(replies.readline())
        assert status != -signal.SIGALRM, f"happi {arguments} took more than {_SECONDS_ALLOWED} seconds"
        outputs = [_as_text(output) if text else output for output in outputs]
        return subprocess.CompletedProcess(arguments, status, *outputs)


def _serve(caller):
    """Returns only in a child, which is then ready to run its command."""
    while True:
        _, pipes, _, _ = socket.recv_fds(caller, 1, 3)
        if not pipes:
            sys.exit()
        with caller.makefile() as requests:
            arguments, environment, folder = json.loads(requests.readline())
        child = os.fork()
        for standard, pipe in enumerate(pipes):
            if child == 0:
                os.dup2(pipe, standard)
            os.close(pipe)
        if child == 0:
            caller.close()
            signal.alarm(_SECONDS_ALLOWED)
            os.environ.clear()
            os.environ.update(environment)
            os.chdir(folder)
            sys.argv[1:] = arguments
            return
        caller.sendall(b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


if __name__ == "__main__":
    from happi_pg.client import cli
    from happi_pg.client.commands import demo, doctor, explain, explanation_text  # noqa: F401
    from happi_pg.client.explaining import picture  # noqa: F401
    from happi_pg.client.graph_loading import load  # noqa: F401

    # Otherwise each child's garbage collector would touch, and so copy, all the server's memory.
    gc.freeze()

    # The server is no child of the tests, some of which count their children. It ends when they close its socket.
    if os.fork() == 0:
        _serve(socket.socket(fileno=int(sys.argv[1])))
        cli.main()
