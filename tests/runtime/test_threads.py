"""The number of worker threads, and how they stop after Ctrl-C."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from fknn_jax._runtime import compiling, threads
from fknn_jax._runtime.limits import TooLarge, check_device_memory, cpu_quota
from fknn_jax._runtime.settings import full_precision, program_settings

needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

NEVER_ENDS = """
import sys, threading
from fknn_jax._command import run
from fknn_jax._runtime.threads import run_all

def stuck():
    print("started", flush=True)
    threading.Event().wait()

run.demonstrate = lambda: run_all([stuck], "")
sys.exit(run.main())
"""


@pytest.mark.parametrize(
    ("variables", "quota", "expected"),
    [
        ({}, np.inf, 6),
        ({}, 2, 2),
        ({"OMP_NUM_THREADS": "3,1"}, np.inf, 3),
        ({"OMP_NUM_THREADS": "many"}, 4, 4),
        ({"OMP_NUM_THREADS": "1", "FKNN_NUM_THREADS": "12"}, 2, 12),
    ],
)
def test_the_number_of_threads(monkeypatch, variables, quota, expected):
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    assert threads.n_threads() == expected


def test_a_wrong_number_of_threads(monkeypatch):
    monkeypatch.setenv("FKNN_NUM_THREADS", "0")
    with pytest.raises(ValueError, match="FKNN_NUM_THREADS"):
        threads.n_threads()


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"job/cpu.max": "250000 100000", "cpu.max": "max 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_the_cpu_quota_of_a_container(tmp_path, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == expected


def test_a_job_too_large_for_the_device():
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**30})
    check_device_memory(2**29, "a job", device)
    with pytest.raises(TooLarge, match=r"2\.0 GiB on the gpu, which offers 1\.0"):
        check_device_memory(2**31, "a job", device)


@pytest.fixture
def interruptible():
    """Make Ctrl-C raise its exception, even if the tests were started with that signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@needs_signals
@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_does_not_wait_for_a_worker_and_ends_it_at_its_next_call():
    release, ended, outcome = threading.Event(), threading.Event(), []

    def work():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        release.wait(60)
        try:
            outcome.append(compiling.compiled()(lambda x: x)(np.float32(1)))
        except CancelledError:
            outcome.append("cancelled")
        ended.set()

    with pytest.raises(KeyboardInterrupt):
        threads.run_all([work], "")
    assert not outcome
    release.set()
    ended.wait(60)
    assert outcome == ["cancelled"]


@needs_signals
def test_the_interrupted_command_prints_one_line_and_ends():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + NEVER_ENDS
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        try:
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, errors) == (130, "error: interrupted\n")


def test_a_fit_and_a_prediction_share_their_programs():
    outside = program_settings()
    with full_precision():
        assert program_settings() == outside


def test_the_compiler_knows_our_options():
    if jax.default_backend() != "cpu":
        pytest.skip("the options are for CPUs")
    options = [*compiling.CPU_OPTIONS.items(), compiling.LOW_OPTIMISATION]
    if jax.__version_info__ < (0, 11):
        options.append(compiling.NO_FUSION_EMITTERS)
    assert [option for option in options if not compiling._is_known(option)] == []
