"""The promises of the layout: public names, old pickles, and imports that point down."""

import ast
import inspect
import json
import pickle
import sys
import tomllib

import pytest
from packaging.requirements import Requirement  # pytest needs it too
from pickles import stored
from support import DATA, ROOT, close, python

import pcs_oracle
import pcs_ref as pr

SCRIPTS = ("channels", "demappers", "blahut_arimoto")
FOLDERS = ("fast", "truth", "files", "measured")
CORE = {"pcs_core", *FOLDERS}
BELOW = {
    "pcs_core": set(),
    **{folder: {"pcs_core"} for folder in FOLDERS},
    "fast": {"pcs_core", "numba", "llvmlite"},
    **dict.fromkeys(SCRIPTS, CORE),
    "pcs_ref": {*CORE, *SCRIPTS},
    "pcs_oracle": {"pcs_ref", "pcs_core"},
    "pcs_cli": {"pcs_ref", "pcs_oracle", "pcs_core", "files", "matplotlib"},
}
SOURCE = sorted([*(ROOT / f"{it}.py" for it in ("pcs_ref", *SCRIPTS)), *ROOT.glob("pcs_*/**/*.py")])


def part_of(names):
    return names[1] if names[1:] and names[1] in (*FOLDERS, *SCRIPTS) else names[0]


def library(path):
    """Its nodes, without a script's hand-over to the commands."""
    body = [
        node
        for node in ast.parse(path.read_text("utf-8")).body
        if "'__main__'" not in ast.unparse(node)
    ]
    return [inner for node in body for inner in ast.walk(node)]


@pytest.mark.parametrize("path", SOURCE, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports_point_down_and_use_only_public_names(path):
    part, nodes = part_of(path.relative_to(ROOT).with_suffix("").parts), library(path)
    allowed = BELOW[part] | {part, "numpy", "scipy"} | sys.stdlib_module_names
    if path.parent.name == "_autodiff":
        allowed |= {"torch", "jax", "tensorflow"}
    own = {getattr(node, "name", None) for node in nodes}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                names = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                assert part_of(names) in allowed, names
                assert not alias.name.startswith("_") or part in ("pcs_cli", "pcs_oracle"), names
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "pr":
            assert node.attr in [*pr.__all__, "__version__"]
        elif isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[-1]:
            of_others = "_exit", "_replace"
            assert node.attr in (*own, *of_others) or ast.unparse(node.value) == "self", node.attr


ORACLE = ROOT / "pcs_oracle"


def imported(path):
    nodes = [it for it in library(path) if isinstance(it, ast.Import | ast.ImportFrom)]
    return {getattr(node, "module", None) or alias.name for node in nodes for alias in node.names}


@pytest.mark.parametrize(("folder", "other"), [("_fixed", "_loss"), ("_loss", "_fixed")])
def test_the_oracle_s_two_engines_do_not_import_each_other(folder, other):
    modules = {it for path in (ORACLE / folder).glob("*.py") for it in imported(path)}
    assert modules and not any(it.startswith(f"pcs_oracle.{other}") for it in modules)


def test_released_names_keep_their_arguments():
    """An argument may be added at the end, with a default; none may go, move or change."""
    for name, released in json.loads((DATA / "public-names.json").read_text("utf-8")).items():
        module, attribute = name.split(".")
        now = inspect.signature(getattr({"pr": pr, "pcs_oracle": pcs_oracle}[module], attribute))
        bare = [str(p.replace(annotation=p.empty)) for p in now.parameters.values()]
        assert bare[: len(released)] == released, name
        for new in list(now.parameters.values())[len(released) :]:
            assert new.default is not new.empty or new.kind is new.VAR_KEYWORD, (name, new)


def test_every_public_name_is_on_record():
    recorded = json.loads((DATA / "public-names.json").read_text("utf-8"))
    names = [f"pr.{it}" for it in pr.__all__] + [f"pcs_oracle.{it}" for it in pcs_oracle.__all__]
    assert set(names) - set(recorded) == {"pr.Channel", "pr.Demapper"}  # protocols take nothing


def assert_the_same_objects(module, names):
    assert all(it is getattr(module, name) for name, it in names.items() if not name.islower())


@pytest.mark.parametrize("place", ["checkout", "wheel"])
def test_pickles_of_the_first_release_open(place):
    old = stored("pickles-v1", place)
    for module in (pr, pcs_oracle):
        assert_the_same_objects(module, old["names"][module.__name__])
    assert old["inputs"][1] == pr.AWGN(0) and old["imdd"] == pr.IMDD(0.1, 0.2)
    close(pr.weighted_rate(*old["inputs"]).gradient, old["estimate"].gradient, 1e-14)
    close([old["exact"].value, old["capacity"].lower, old["optimum"].rate], 0.4859441541, 1e-9)
    assert pr.exact_rate(*old["inputs"][:2], demapper=old["demapper"]).value < old["mb"].rate
    assert old["estimate"].terms.noise.tolist() == [0, 0] and old["optimum"].metric is None
    assert old["report"].passed and old["case"].name == "pam2-uneven-far"
    assert all(map(repr, old.values()))  # it reads every field, also the new ones


def test_pickles_of_the_second_release_open():
    old = stored("pickles-v2", "objects")
    for module, names in old["names"].items():
        assert_the_same_objects(sys.modules[module], names)
    assert old["fiber_inputs"][1] == pr.Fiber(9, 0.3, "batch")
    c, _, p, batch = old["fiber_inputs"]
    now = pr.weighted_rate(c, pr.Fiber(9, 0.3), p, batch)
    close(now.terms.noise, old["fiber_estimate"].terms.noise, 1e-13)
    close(pr.weighted_rate(*old["inputs"]).gradient, old["estimate"].gradient, 1e-14)
    learned = pr.learn(pr.pam(2), pr.AWGN(0), epochs=2, batch_size=16, rng=1)
    close(learned.history, old["learned"].history, 1e-13)
    assert pr.exact_rate(*old["inputs"][:2], demapper=old["demapper"]).value < old["mb"].rate
    assert old["report"].passed and old["case"].eta_ratio == 0.4
    assert all(map(repr, old.values()))


@pytest.mark.parametrize("folder", ["pickles-v3", "pickles-v4", "pickles-v5"])
def test_pickles_of_the_later_releases_open(folder):
    old = stored(folder, "objects")
    for module, names in old["names"].items():
        assert_the_same_objects(sys.modules[module], names)
    close(pr.weighted_rate(*old["inputs"]).gradient, old["estimate"].gradient, 1e-14)
    now = pr.aref_rate(*old["space_inputs"], metric="bmi")
    close(now.gradient, old["space_estimate"].gradient, 1e-13)
    assert old["one_point"].points.tolist() == [[1, 2, 3, 4]]
    assert old["report"].passed and old["report"].unjudged == [] and old["case"].eta_ratio == 0.4
    assert isinstance(old["error"], TypeError) and old["method"].__self__ == pr.Fiber(9)
    assert all(map(repr, old.values()))


def test_the_scripts_are_the_package_s_modules_and_pickle_as_in_the_wheel():
    code = "import channels, pcs_ref; assert channels.AWGN is pcs_ref.AWGN"
    assert python("-c", code).returncode == 0
    assert b"pcs_ref.channels" in pickle.dumps(pr.AWGN(3))


def test_the_import_loads_neither_numba_nor_scipy_s_parts():
    code = "import sys, pcs_ref as pr, pcs_oracle; pr.exact_rate(pr.pam(2), pr.AWGN(0))"
    loaded = set(python("-c", code + "; print(*sys.modules)").stdout.split())
    assert "pcs_ref" in loaded
    assert not loaded & {
        "torch",
        "numba",
        "scipy.optimize",
        "scipy.linalg",
        "scipy.special",
        "scipy.io",
    }


def test_without_numba_learning_gives_the_same_numbers_and_one_notice():
    options = {"metric": "bmi", "epochs": 2, "batch_size": 9000, "rng": 1}
    code = (
        "import sys; sys.modules['numba'] = None; import pcs_ref as pr\n"
        f"for _ in 'ab': print(*pr.learn(pr.qam(4), pr.AWGN(3), **{options}).p)"
    )
    done = python("-c", code)
    assert done.stderr.count("\n") == 1 and "Numba" in done.stderr
    close(
        list(map(float, done.stdout.split()[:4])),
        pr.learn(pr.qam(4), pr.AWGN(3), **options).p,
        1e-9,
    )


@pytest.mark.parametrize(
    ("platform", "machine", "version", "due"),
    [
        ("linux", "x86_64", "3.14", [">=0.60"]),
        ("darwin", "arm64", "3.14", [">=0.60"]),
        ("darwin", "x86_64", "3.13", ["<0.63,>=0.60"]),
        ("darwin", "x86_64", "3.14", []),
    ],
)
def test_numba_is_asked_for_only_where_it_has_a_wheel(platform, machine, version, due):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    place = {"sys_platform": platform, "platform_machine": machine, "python_version": version}
    numba = [it for it in map(Requirement, project["dependencies"]) if it.name == "numba"]
    assert [str(it.specifier) for it in numba if it.marker.evaluate(place)] == due
