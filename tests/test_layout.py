"""The promises of the layout: public names, and imports that point down."""

import ast
import inspect
import json
import sys

import pytest
from support import DATA, ROOT

import pcs_oracle
import pcs_ref as pr

SCRIPTS = ("channels", "demappers", "blahut_arimoto")
BELOW = {
    "pcs_core": set(),
    **{script: {"pcs_core"} for script in SCRIPTS},
    "pcs_ref": {"pcs_core", *SCRIPTS},
    "pcs_oracle": {"pcs_ref"},
    "pcs_cli": {"pcs_ref", "pcs_oracle", "matplotlib"},
}


@pytest.mark.parametrize("part", BELOW)
def test_imports_point_down_and_use_only_public_names(part):
    allowed = BELOW[part] | {part, "numpy", "scipy", "numba"} | sys.stdlib_module_names
    for path in list((ROOT / part).rglob("*.py")) or [ROOT / f"{part}.py"]:
        library = path.read_text().split('if __name__ == "__main__":')[0]
        for node in ast.walk(ast.parse(library)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None) or node.names[0].name
                assert module.split(".")[0] in allowed, path
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "pr":
                assert node.attr in pr.__all__, path


def test_released_names_keep_their_arguments():
    """An argument may be added at the end, with a default; none may go, move or change."""
    for name, released in json.loads((DATA / "public-names.json").read_text()).items():
        module, attribute = name.split(".")
        now = inspect.signature(getattr({"pr": pr, "pcs_oracle": pcs_oracle}[module], attribute))
        bare = [str(p.replace(annotation=p.empty)) for p in now.parameters.values()]
        assert bare[: len(released)] == released, name
