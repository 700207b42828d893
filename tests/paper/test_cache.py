import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import kslit
from kslit.paper import _cache, cached

SCALE = 2


@cached
def token(*arguments, option=0, executor=None):
    """Two results are equal only if one came from the cache."""
    return np.random.default_rng().random() * SCALE


def test_key_follows_the_arguments_but_not_the_executor():
    arguments = [1, 1.0, "1", True, None, [1], {"a": 1}, {"b": 1}, np.ones(2), np.ones((2, 1))]
    arguments += [np.ones(2, int), kslit.keller_segel(chi=1), kslit.keller_segel(chi=2)]
    first = [token(argument) for argument in arguments]
    assert len(set(first)) == len(arguments)
    assert [token(argument, option=0, executor=object()) for argument in arguments] == first
    assert token(1, option=1) != first[0]


def test_key_follows_a_global(monkeypatch):
    before = token()
    monkeypatch.setitem(globals(), "SCALE", 3)
    assert token() != before


def test_key_follows_a_closure():
    def returning(value):
        @cached
        def constant():
            return value

        return constant

    assert [returning(value)() for value in (1, 2)] == [1, 2]


def test_key_follows_the_code_and_the_code_it_calls(tmp_path):
    source = "def helper():\n    return {}\n\ndef outer():\n    return helper() + {}\n"
    for number, terms in enumerate([(1, 10), (2, 10), (2, 20)]):
        script = tmp_path / f"script{number}.py"
        script.write_text(source.format(*terms))
        assert cached(runpy.run_path(str(script))["outer"])() == sum(terms)


def test_key_follows_the_core_but_not_comments_or_figures(tmp_path, monkeypatch):
    package = tmp_path / "kslit"
    shutil.copytree(_cache.PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(_cache, "PACKAGE", package)
    monkeypatch.setattr(_cache, "core_digest", _cache.core_digest.__wrapped__)

    def after_adding(line, name):
        with Path(package, name).open("a") as source:
            source.write(f"{line}\n")
        return token()

    first = after_adding("", "_model.py")
    assert after_adding("# A comment.", "_model.py") == first
    assert after_adding("EDITED = True", "figures/style.py") == first
    assert after_adding("EDITED = True", "_kernels/forces.py") != first


def test_value_that_cannot_be_keyed_is_refused():
    with pytest.raises(TypeError, match="would go unnoticed"):
        token(np.random.default_rng(0))


@pytest.mark.parametrize("kept", [0, 0.5])
def test_damaged_entry_is_computed_again(cache, kept):
    first = token()
    (entry,) = cache.rglob("*.npz")
    entry.write_bytes(entry.read_bytes()[: int(kept * entry.stat().st_size)])
    assert first != token() == token()


def test_unwritable_cache_warns_and_still_answers(cache):
    cache.touch()
    with pytest.warns(UserWarning, match="not cached"):
        assert 0 <= token() < SCALE


def test_old_versions_are_removed_and_other_folders_are_not(cache):
    for name in [f"results-{k:020x}" for k in range(5)] + ["results-of-mine"]:
        (cache / name).mkdir(parents=True)
    token()
    assert len(list(cache.iterdir())) == _cache.KEPT_VERSIONS + 1
    assert (cache / "results-of-mine").exists()
