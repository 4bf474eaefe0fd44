import sys

import jax
import pytest

import jaxfusion as jf
from jaxfusion.cli import main


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxfusion"


@pytest.fixture
def compilations(tmp_path):
    """Run a command as a new process would, and count the programs that it had to compile."""
    source, out = str(tmp_path / "measured.h5"), str(tmp_path / "fused.h5")
    jf.save(jf.subsample(jf.load(jf.sample_path()), 8, 100), source)
    events = []

    def note(event, **_):
        events.append(event.rpartition("/")[2])

    def count():
        jax.clear_caches()
        events.clear()
        assert main(["fuse", source, out, "--method", "time", "--overwrite"]) == 0
        return events.count("compile_requests_use_cache") - events.count("cache_hits")

    jax.monitoring.register_event_listener(note)
    yield count
    jax.monitoring.unregister_event_listener(note)


def test_a_second_run_compiles_nothing(cache, compilations):
    assert compilations() > 0
    assert compilations() == 0
    assert cache.stat().st_mode & 0o777 == 0o700
    assert jax.config.jax_compilation_cache_dir is None


def test_an_entry_that_was_cut_short_is_replaced(cache, compilations, capsys):
    compilations()
    for entry in cache.iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    assert compilations() > 0
    assert compilations() == 0
    assert "cache" not in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="a folder has no POSIX mode")
def test_a_folder_that_others_can_write_to_is_not_used(cache, compilations):
    cache.mkdir()
    cache.chmod(0o777)
    compilations()
    assert not list(cache.iterdir())
