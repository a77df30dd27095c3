"""The source stays easy to find one's way in: its layers, its folders and its docstrings."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pymc_ssm_is as ssm

SOURCE = Path(ssm.__file__).parent
TESTS = Path(__file__).parent
FILES = sorted(SOURCE.rglob("*.py"))

#: Each folder imports only from itself and from those after it. "" is the package's own modules.
LAYERS = [
    *("epi", "epi._parts", "epi._reading", "datasets", "_plots", "_verbs", "_inference"),
    *("_inference.forecasting", "_inference.evidence"),
    *("_inference.sampling", "_inference.mcmc", "_inference.backtesting"),
    *("_inference.predictive", "_inference.fitting", "_inference.modes"),
    *("_inference.agreement", "_inference.smoothing"),
    *(
        "_engines",
        "_engines.planning",
        "_engines.joint",
        "_engines.nested",
        "_engines.regimes",
        "_engines.nonlinear",
    ),
    *("_engines.sparse", "_engines.kalman", "_engines.common", "_engines.filtering"),
    *("_engines.smoothing", "_engines.diagnostics", "_engines.likelihood", "_engines.interface"),
    *("_objective", "_results", "_resizing", "_recognition"),
    *(
        "_recognition.regimes",
        "_recognition.general",
        "_recognition.taping",
        "_recognition.precision",
        "_recognition.lowering",
        "_recognition.observations",
        "_recognition.latents",
    ),
    *("_recognition.model", "_processes", "_graph", "_ops", "_runtime", "_density"),
    *(
        "_kernels.posterior",
        "_kernels",
        "_kernels.regimes",
        "_kernels.general",
        "_kernels.precision",
        "_kernels.filters",
        "_kernels.importance",
        "_kernels.dispatch",
        "_kernels.smoother",
    ),
    *("_kernels.system", "_kernels.numerics", "_kernels.compile", ""),
]


def folder_of(file):
    return ".".join(file.parent.relative_to(SOURCE).parts)


def imported_files(file):
    """Yield the modules of the package that a file imports."""
    package = ".".join(file.parent.relative_to(SOURCE.parent).parts)
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            name = resolve_name("." * node.level + (node.module or ""), package)
            base = SOURCE.parent.joinpath(*name.split("."))
            candidates = [base, *(base / alias.name for alias in node.names)]
            yield from (x for x in (y.with_suffix(".py") for y in candidates) if x.exists())


def imported_libraries(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_imports_run_one_way():
    assert {folder_of(x) for x in FILES} == set(LAYERS)
    for file in FILES:
        if file != SOURCE / "__init__.py":
            for other in imported_files(file):
                assert LAYERS.index(folder_of(other)) >= LAYERS.index(folder_of(file)), (
                    file,
                    other,
                )


def test_the_files_of_a_folder_have_no_cycle():
    graph = {file: set(imported_files(file)) for file in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


ABOVE_THE_ENGINES = [x for x in FILES if folder_of(x).startswith(("_verbs", "_inference"))]


def test_verbs_and_inference_see_engines_through_their_interface_alone():
    for file in ABOVE_THE_ENGINES:
        for folder in map(folder_of, imported_files(file)):
            assert not folder.startswith("_kernels"), file
            if folder.startswith("_engines"):
                assert folder in ("_engines.interface", "_engines.planning"), file


def test_verbs_and_inference_do_not_ask_which_engine_they_have():
    forms = {"general_space.py", "sparse_space.py", "state_space.py"}
    engines = {"kalman", "sparse", "nonlinear", "particles", "regimes", "joint"}
    for file in ABOVE_THE_ENGINES:
        assert not forms & {x.name for x in imported_files(file)}, file
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Compare | ast.MatchValue):
                words = {x.value for x in ast.walk(node) if isinstance(x, ast.Constant)}
                assert not engines & words, (file, node.lineno)


def test_kernels_know_nothing_of_pymc():
    for file in (SOURCE / "_kernels").rglob("*.py"):
        assert not {"pymc", "pytensor", "xarray", "pandas", "scipy"} & {*imported_libraries(file)}
        outside = [x for x in imported_files(file) if not folder_of(x).startswith("_kernels")]
        assert {x.name for x in outside} <= {"_arrays.py"}, file


@pytest.mark.parametrize("root", [SOURCE, TESTS])
def test_no_folder_holds_more_than_16_files(root):
    for folder in {x.parent for x in root.rglob("*.py")}:
        assert len(list(folder.glob("*.py"))) <= 16, folder


def test_each_folder_lists_its_files():
    for index in FILES:
        if index.name == "__init__.py" and folder_of(index) not in ("", "_verbs"):
            text = ast.get_docstring(ast.parse(index.read_text()))
            parts = [
                x for x in index.parent.iterdir() if x.suffix == ".py" or x / index.name in FILES
            ]
            assert [x.stem for x in parts if x != index and f"`{x.stem}" not in text] == [], index


def test_folders_of_tests_mirror_those_of_the_source():
    mirrored = {layer.removeprefix("_") for layer in LAYERS}
    mirrored.add("recognition.generated")  # whose random models go through many layers
    for file in TESTS.rglob("test_*.py"):
        assert ".".join(file.parent.relative_to(TESTS).parts) in mirrored, file


def test_nine_in_ten_long_functions_say_what_they_are_for():
    nodes = [node for file in FILES for node in ast.walk(ast.parse(file.read_text()))]
    long = [x for x in nodes if isinstance(x, ast.FunctionDef) and x.end_lineno - x.lineno >= 10]
    assert sum(bool(ast.get_docstring(x)) for x in long) >= 0.9 * len(long)
