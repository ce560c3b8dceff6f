"""`larzeh` commands as processes that fork from one which has done the imports, and so start at once."""

import multiprocessing
import os
import subprocess

import larzeh.service.centre.main
import larzeh.service.node.main  # noqa: F401
from larzeh.cli import main
from larzeh.signal.filters import filtered

# Numba sets itself up at the first compiled call.
filtered([0.0], ())


class ForkedCommand:
    """As much of a `subprocess.Popen` as the rig uses."""

    def __init__(self, arguments):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__])
        reader, writer = context.Pipe(duplex=False)
        self._process = context.Process(target=_run, args=(arguments, dict(os.environ), writer))
        with reader, writer:
            self._process.start()
            self.stdout = os.fdopen(os.dup(reader.fileno()))
        self.args, self.pid = arguments, self._process.pid
        self.kill, self.terminate = self._process.kill, self._process.terminate

    def wait(self, timeout):
        self._process.join(timeout)
        if self._process.exitcode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self._process.exitcode


def _run(arguments, environment, output):
    os.environ.clear()
    os.environ.update(environment)
    for descriptor in (1, 2):
        os.dup2(output.fileno(), descriptor)
    output.close()
    main(arguments)
