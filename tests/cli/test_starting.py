"""Help, and Ctrl-C."""

import signal
import subprocess
import sys
import textwrap

import pytest

import jaxfusion as jf
from jaxfusion.cli import main, options
from jaxfusion.io import guarded


def python(program, *arguments):
    command = [sys.executable, "-c", textwrap.dedent(program), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)


def test_no_help_imports_the_numerical_libraries():
    ended = python("""
        import contextlib, sys
        from jaxfusion.cli import _COMMANDS, main
        for words in ([], *([name] for name in _COMMANDS)):
            with contextlib.suppress(SystemExit):
                main([*words, "--help"])
        sys.exit(sorted({"jax", "numpy", "scipy", "h5py"} & sys.modules.keys()) or 0)
    """)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "usage: jaxfusion fuse" in ended.stdout


def test_help_offers_the_names_that_the_package_has():
    assert options.METHODS == jf.METHODS
    assert options.DEFAULT_METHOD == jf.methods.DEFAULT_METHOD
    assert options.STEPS == jf.cleaning.STEPS


def test_every_public_name_loads_and_a_star_import_brings_no_module():
    assert all(getattr(jf, name) is not None for name in dir(jf))
    assert "fuse" in jf.__all__ and "io" not in jf.__all__


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot send itself Ctrl-C")
def test_ctrl_c_ends_a_compiled_loop_and_leaves_no_scratch_file(tmp_path):
    program = """
        import os, signal, sys, threading
        import jax
        from jaxfusion.cli import info, main
        from jaxfusion.io.atomic import whole_file

        def run(options):
            loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x > 0, abs, x)).lower(1).compile()
            with whole_file(options.file) as growing:
                growing.touch()
                threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
                int(loop(1))

        signal.signal(signal.SIGINT, signal.default_int_handler)
        info.run = run
        sys.exit(main())
    """
    ended = python(program, "info", tmp_path / "out")
    assert (ended.returncode, ended.stderr) == (130, "jaxfusion: interrupted\n")
    assert not list(tmp_path.iterdir())


def test_ctrl_c_inside_hdf5_comes_back_to_a_caller_of_main(tmp_path, monkeypatch, request):
    def interrupting(data):
        signal.raise_signal(signal.SIGINT)
        return memoryview(data)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(guarded, "memoryview", interrupting, raising=False)
    words = [str(jf.sample_path()), str(tmp_path / "out.h5"), "--space=8", "--time=100"]
    assert main(["subsample", *words]) == 130
    assert not list(tmp_path.iterdir())
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
