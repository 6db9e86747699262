"""The cache on disk. A one-line source stands in for the kernels, which take longer to build."""

import errno
import os
import signal
import subprocess
import sys
import tempfile
from dataclasses import replace

import pytest

from gpu_raresim._backends.cpu import CpuBackend, cache, compilers
from gpu_raresim._errors import BackendError
from tests.backends.contract_cases import BY_NAME, assert_same_as_reference

SOURCE = 'extern "C" __attribute__((visibility("default"))) int answer() { return 42; }'


@pytest.fixture
def compiler(tmp_path, monkeypatch):
    working = CpuBackend().compiler
    monkeypatch.setenv("RARESIM_CACHE", str(tmp_path / "a cache"))
    return working


def only_entry():
    (entry,) = cache.directory().iterdir()
    return entry


def test_a_library_is_kept_in_private(compiler):
    assert cache.find(SOURCE, compiler) is None
    umask = os.umask(0)
    try:
        assert cache.build(SOURCE, compiler).answer() == 42
    finally:
        os.umask(umask)
    assert cache.find(SOURCE, compiler).answer() == 42
    assert only_entry().stat().st_mode & 0o777 == cache.directory().stat().st_mode & 0o777 == 0o700


def test_the_name_covers_source_flags_and_processor(compiler, monkeypatch):
    cache.build(SOURCE, compiler)
    assert cache.find(SOURCE.replace("42", "43"), compiler) is None
    assert cache.find(SOURCE, replace(compiler, flags=(*compiler.flags, "-O1"))) is None
    monkeypatch.setattr(compilers, "_processor", lambda: "another kind")
    assert not any(cache.find(SOURCE, other) for other in compilers.find_compilers())


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:5000], lambda b: b[:4100] + b"\xcc" * 99 + b[4199:]],
    ids=["empty", "truncated", "overwritten"],
)
def test_a_damaged_entry_is_rebuilt(compiler, damage):
    cache.build(SOURCE, compiler)
    entry = only_entry()
    content = entry.read_bytes()
    entry.unlink()  # this process has the old file mapped
    entry.write_bytes(damage(content))
    assert cache.find(SOURCE, compiler) is None
    cache.build(SOURCE, compiler)
    assert cache.find(SOURCE, compiler).answer() == 42


def test_a_sound_library_under_another_name_is_not_loaded(compiler):
    other = SOURCE.replace("42", "43")
    cache.build(other, compiler)
    only_entry().rename(cache.directory() / cache._name(SOURCE, compiler))
    assert cache.find(SOURCE, compiler) is None


@pytest.mark.parametrize("fault", ["open directory", "open entry", "another's", "link"])
def test_code_that_others_could_have_planted_is_not_loaded(compiler, fault, monkeypatch):
    cache.build(SOURCE, compiler)
    folder = cache.directory()
    if fault == "another's":
        monkeypatch.setattr(os, "getuid", lambda: folder.parent.stat().st_uid + 1)
        folder.rename(cache.directory())
    elif fault == "link":
        folder.symlink_to(folder.rename(folder.with_name("elsewhere")))
    else:
        (folder if fault == "open directory" else only_entry()).chmod(0o777)
    assert cache.find(SOURCE, compiler) is None
    assert cache.build(SOURCE, compiler).answer() == 42
    assert ("no cache" in CpuBackend().describe()) == (fault != "open entry")


def test_a_read_only_cache_is_read_and_does_not_hinder(compiler, monkeypatch):
    cache.build(SOURCE, compiler)
    make = tempfile.mkdtemp

    def refusing(suffix, prefix, parent):  # permissions would not stop root
        if parent is not None:
            raise OSError(errno.EROFS, "Read-only file system")
        return make(suffix, prefix, parent)

    monkeypatch.setattr(tempfile, "mkdtemp", refusing)
    assert cache.find(SOURCE, compiler).answer() == 42
    assert cache.build(SOURCE.replace("42", "43"), compiler).answer() == 43
    assert only_entry().name == cache._name(SOURCE, compiler)


def test_a_cache_that_cannot_exist(compiler, tmp_path, monkeypatch):
    (tmp_path / "a cache").write_text("a file")
    assert cache.build(SOURCE, compiler).answer() == 42
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(BackendError, match="Set RARESIM_CACHE"):
        cache.build(SOURCE, compiler)


@pytest.fixture
def started(monkeypatch):
    """The processes that were started."""
    processes, start = [], subprocess.Popen

    def noting(*arguments, **options):
        processes.append(start(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", noting)
    return processes


def test_libraries_begun_ahead_are_compiled_side_by_side_and_once(compiler, started):
    sources = [SOURCE, SOURCE.replace("42", "43")]
    with cache.ahead(sources, compiler):
        assert len(started) == 2
        assert [cache.build(source, compiler).answer() for source in sources] == [42, 43]
    with cache.ahead(sources, compiler):
        assert len(started) == len(list(cache.directory().iterdir())) == 2


def test_what_was_begun_in_vain_is_stopped_and_leaves_nothing(compiler, started):
    endless = replace(compiler, command=(sys.executable, "-c", "import time; time.sleep(600)"))
    with pytest.raises(KeyboardInterrupt), cache.ahead([SOURCE], endless):
        raise KeyboardInterrupt
    assert [process.returncode for process in started] == [-signal.SIGKILL]
    assert not list(cache.directory().iterdir())


@pytest.mark.parametrize("command", ["false", "/missing/compiler"])
def test_a_fault_of_a_build_begun_ahead_shows_when_it_is_needed(compiler, command):
    broken = replace(compiler, command=(command,))
    with cache.ahead([SOURCE], broken):
        assert cache.build(SOURCE, compiler).answer() == 42
        with pytest.raises(BackendError, match=command):
            cache.build(SOURCE, broken)


def test_the_command_line_starts_on_the_runtime_before_it_imports_scipy(compiler):
    code = (
        "import subprocess, sys; from gpu_raresim._cli import main;"
        "subprocess.Popen.__init__ = lambda *_, **__: sys.exit(str('scipy' in sys.modules));"
        "main(['run', 'ou', '--backend', 'cpu'])"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    ended = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert ended.stderr.strip() == b"False"


def test_processes_that_compile_at_once(compiler):
    code = (
        "import sys; from gpu_raresim._backends.cpu import cache; "
        "from gpu_raresim._backends.cpu.compilers import Compiler; "
        "print('ready', flush=True); input(); "
        f"print(sum(cache.build({SOURCE!r}, {compiler!r}).answer() for _ in range(3)))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", code], **pipes) for _ in range(2)]
    assert [process.stdout.readline() for process in processes] == ["ready\n"] * 2
    for process in processes:
        print(file=process.stdin, flush=True)
    assert [process.communicate(timeout=120)[0] for process in processes] == ["126\n"] * 2
    assert only_entry().suffix == ".so"
    assert cache.find(SOURCE, compiler).answer() == 42


def test_a_warm_start_spawns_no_process():
    assert_same_as_reference(CpuBackend(), BY_NAME["scalar"])
    code = (
        "import subprocess; from tests.backends.contract_cases import BY_NAME, outcome; "
        "from gpu_raresim._backends.cpu import CpuBackend; subprocess.Popen = None; "
        "print(len(outcome(CpuBackend(), BY_NAME['scalar'])))"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment).strip() == b"2"
