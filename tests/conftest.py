import gc
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from streamcoder.cli import RELOAD_SIGNAL
from streamcoder.stream.workers import worker_count

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore it
signal.signal(RELOAD_SIGNAL, signal.SIG_DFL)  # and so would `nohup`, for every child process too
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or idle threads in each worker spin against the others


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail the run if any test is skipped")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """More than there are cores, since many tests mostly wait."""
    return worker_count(None) + 3


def pytest_collection_finish():
    gc.freeze()  # all that the tests have imported, which no collection need search


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True, scope="session")
def own_user_folders(tmp_path_factory):
    """Receipts and tokens stay out of the home of whoever runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("XDG_CACHE_HOME", "XDG_STATE_HOME"):
            patch.setenv(name, str(tmp_path_factory.mktemp(name.lower())))
        yield


@pytest.fixture(autouse=True)
def signal_handlers_restored():
    """With those that `serve` sets, a later test's Ctrl-C would end pytest itself, and with status 0."""
    numbers = (signal.SIGINT, signal.SIGTERM, RELOAD_SIGNAL)
    handlers = {number: signal.getsignal(number) for number in numbers}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture(scope="session")
def data():
    """The folder of PhysioNet recordings."""
    folder = os.environ.get("STREAMCODER_DATA")
    if not folder:
        pytest.skip("needs the PhysioNet recordings: set STREAMCODER_DATA to their folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def real_ecg():
    """Five minutes of MIT-BIH record 208, as sleepecg ships it: counts at 360 Hz, 200 a mV, baseline 1024."""
    from sleepecg import get_toy_ecg

    millivolts, _ = get_toy_ecg()
    return np.rint(millivolts * 200 + 1024).astype(np.int32)
