import ast
import runpy
from pathlib import Path

constants = runpy.run_path(str(Path(__file__).parents[2] / "notebooks" / "constants.py"))


def numbers_defined_in(module):
    for node in ast.parse(Path(module.__file__).read_text("utf-8")).body:
        if isinstance(node, ast.Assign):
            for name in (each.id for each in ast.walk(node.targets[0]) if hasattr(each, "id")):
                value = getattr(module, name)
                if isinstance(value[0] if isinstance(value, tuple) else value, int | float):
                    yield name


def test_the_table_gives_each_number_of_the_estimator_under_a_name_of_its_own():
    table = constants["table"]()
    listed = [name for names in table.index for name in names.split(", ")]
    assert sorted(listed) == sorted(set(listed))
    for module in constants["modules"]():
        assert set(numbers_defined_in(module)) <= set(listed), module.__name__
    assert table.loc["LAGS", "value"] == "0, 1, 2, 3, 4, 5, 7, 10, 16"
