import os
import re
import runpy
import types

import numpy as np
import pytest
from fresh_process import run_python

import kslit
from kslit import paper
from kslit.paper import _cache, _experiments, cached
from kslit.paper._cache import ESTIMATOR, SIMULATOR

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


def test_key_follows_a_helper_module(tmp_path, monkeypatch):
    def scaled():
        return 2 * helpers.FACTOR  # noqa: F821

    found = []
    for factor in 1, 2:
        path = tmp_path / f"helpers{factor}.py"
        path.write_text(f"FACTOR = {factor}\n")
        module = types.ModuleType("helpers")
        vars(module).update(__file__=str(path), FACTOR=factor)
        monkeypatch.setitem(globals(), "helpers", module)
        found.append(cached(scaled)())
    assert found == [2, 4]


@cached
def factorial(n):
    return n * factorial(n - 1) if n else 1


def test_a_function_may_call_itself():
    assert factorial(4) == 24


def test_a_result_may_hold_a_lambda():
    def with_token():
        return kslit.Model(2, lambda r: 1 - r), np.random.default_rng().random()

    first, again = cached(with_token)(), cached(with_token)()
    assert first[1] == again[1] and again[0].profile(np.array([3.0])) == -2


def test_equal_arguments_share_a_result():
    one, columns = (1.5, "a"), np.arange(6.0).reshape(2, 3)
    assert token(one, one) == token(one, (*one[:1], "A".lower()))
    assert token(columns) == token(np.asfortranarray(columns))


def test_two_processes_share_a_result(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import random\nfrom kslit.paper import cached\n"
        "print(cached(lambda names: [random.random() for _ in names])({'a': 1, 'b': 2}))"
    )
    assert run_python(script, PYTHONHASHSEED=1) == run_python(script, PYTHONHASHSEED=2)


@pytest.mark.parametrize(
    ("line", "folder", "simulated", "fitted"),
    [
        ("# A comment.", "_model", False, False),
        ("EDITED = True", "_figures", False, False),
        ("EDITED = True", "_infer", False, True),
        ("EDITED = True", "_sums", True, True),
    ],
)
def test_an_edit_reruns_only_its_layers(line, folder, simulated, fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "PACKAGE", tmp_path)
    module = tmp_path / folder / "module.py"
    module.parent.mkdir()

    def names_with(source):
        module.write_text(source)
        return np.array([*map(_cache._layer_name.__wrapped__, (SIMULATOR, ESTIMATOR))])

    changed = names_with('"""Before."""') != names_with(f'"""After."""\n{line}')
    assert changed.tolist() == [simulated, fitted]


def test_an_edit_to_the_estimator_keeps_the_simulations(monkeypatch):
    def fail(*_, **__):
        pytest.fail("a simulation was repeated")

    first = paper.result("sde-chi1", runs=2)
    name = _cache._layer_name
    monkeypatch.setattr(_cache, "_layer_name", lambda x: "edited" if x == ESTIMATOR else name(x))
    monkeypatch.setattr(_experiments.Case, "simulate", fail)
    assert paper.result("sde-chi1", runs=2).err_traj == first.err_traj


@pytest.mark.parametrize("layer", [SIMULATOR, ESTIMATOR], ids=["simulator", "estimator"])
def test_a_layer_holds_all_that_it_imports(layer):
    assert all(any(_cache._files(name)) for name in layer.split())
    files = set(_cache._files(layer))
    for path in files - set(_cache.PACKAGE.glob("paper/*")):  # which call on both layers
        for module in re.findall(r"from kslit\.([\w.]+) import", path.read_text("utf-8")):
            home = _cache.PACKAGE / module.replace(".", "/")
            assert files & {home.with_suffix(".py"), home / "__init__.py"}, (path, module)


@pytest.mark.parametrize("kept", [0, 0.5])
def test_damaged_entry_is_computed_again(cache, kept):
    first = token()
    (entry,) = cache.glob("*/*/*")
    entry.write_bytes(entry.read_bytes()[: int(kept * entry.stat().st_size)])
    assert first != token() == token()


def test_unwritable_cache_warns_and_still_answers(cache):
    cache.touch()
    with pytest.warns(UserWarning, match="not cached"):
        assert 0 <= token() < SCALE


def test_entries_that_were_used_longest_ago_go_first(cache, monkeypatch):
    first, second = token(1), token(2)
    for age, entry in enumerate(cache.glob("*/*/*")):
        os.utime(entry, (age, age))
        monkeypatch.setattr(_cache, "MOST_BYTES", 1.5 * entry.stat().st_size)
    (cache / "mine.npz").write_bytes(bytes(10_000))
    assert token(1) == first
    token(3)
    assert token(1) == first and token(2) != second and (cache / "mine.npz").exists()
