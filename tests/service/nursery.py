"""Forks the job processes and previews of a server that was itself forked, which spares each its imports.

A server has threads and connections, so it cannot be forked safely. Before it has any, it forks a nursery,
which does nothing but fork. The server adopts each new process, so that it is a child like any other.
"""

import ctypes
import os
import signal
import socket
import subprocess
import sys
import threading
import traceback
from pathlib import Path
from tempfile import TemporaryFile
from types import SimpleNamespace

from service.ingest import isolation
from service.jobs import child, process

JOB, PREVIEW = "job process", "preview"  # in the list of processes, where forks share one command line
_MAINS = {JOB: child.main, PREVIEW: isolation._answer}
_PR_SET_CHILD_SUBREAPER = 36


def install():
    """Has this process take its children from a nursery, which ends when this process does."""
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    ours, theirs = socket.socketpair()
    if os.fork() == 0:
        ours.close()
        _to_the_end(_serve, theirs)
    theirs.close()
    nursery = _Nursery(ours)
    process.subprocess = SimpleNamespace(**vars(subprocess) | {"Popen": nursery.job_process})
    isolation.subprocess = SimpleNamespace(**vars(subprocess) | {"run": nursery.preview})


def _to_the_end(function, *arguments):
    """Runs a function in a fork, which must never return into its parent's code."""
    try:
        function(*arguments)
    except ConnectionError:  # the server was killed
        os._exit(1)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def _serve(server):
    while True:
        name, files, *_ = socket.recv_fds(server, 32, 3)
        if not name:
            return
        told, tell = os.pipe()
        if (between := os.fork()) == 0:
            server.close()
            _to_the_end(_leave_an_orphan, name.decode(), files, tell)
        os.close(tell)
        os.waitpid(between, 0)  # only now is the server the parent
        server.send(b"%d" % int(os.read(told, 32)))
        for descriptor in (*files, told):
            os.close(descriptor)


def _leave_an_orphan(name, files, tell):
    Path("/proc/self/comm").write_text(name)
    if (pid := os.fork()) == 0:
        _to_the_end(_begin, name, files)
    os.write(tell, b"%d" % pid)


def _begin(name, files):
    os.setpgid(0, 0)
    for standard, file in enumerate(files):
        os.dup2(file, standard)
        os.close(file)
    sys.stdin = os.fdopen(0, closefd=False)
    _MAINS[name]()


class _Nursery:
    """The server's side of it."""

    def __init__(self, connection):
        self._connection, self._turn = connection, threading.Lock()

    def _adopt(self, name, standard_files):
        with self._turn:
            socket.send_fds(self._connection, [name.encode()], standard_files)
            return _Adopted(int(self._connection.recv(32)))

    def job_process(self, _command, **_):
        """In place of `subprocess.Popen`."""
        (orders, stdin), (stdout, answers) = os.pipe(), os.pipe()
        adopted = self._adopt(JOB, [orders, answers])
        os.close(orders)
        os.close(answers)
        adopted.stdin, adopted.stdout = os.fdopen(stdin, "wb"), os.fdopen(stdout, "rb")
        return adopted

    def preview(self, command, input, **_):
        """In place of `subprocess.run`."""
        with TemporaryFile() as call, TemporaryFile() as out, TemporaryFile() as errors:
            call.write(input)
            call.seek(0)
            code = self._adopt(PREVIEW, [file.fileno() for file in (call, out, errors)]).wait()
            out.seek(0)
            errors.seek(0)
            return subprocess.CompletedProcess(command, code, out.read(), errors.read())


class _Adopted:
    """Has what the service uses of a `subprocess.Popen`."""

    def __init__(self, pid):
        self.pid, self._code = pid, None

    def poll(self):
        return self.wait(os.WNOHANG)

    def wait(self, options=0):
        if self._code is None and (ended := os.waitpid(self.pid, options))[0]:
            self._code = os.waitstatus_to_exitcode(ended[1])
        return self._code

    def kill(self):
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)
