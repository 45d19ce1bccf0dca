"""The rules that hold across the package: its imports, its docstrings and its manual."""

import ast
import graphlib
import inspect
import os
import re
import shutil
from functools import cached_property
from importlib.util import resolve_name
from pathlib import Path

import pytest
from matplotlib import pyplot

import mcsim as mc
from mcsim.models._description import Model
from mcsim.models.hidden._reading import Reading

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BELOW = {"data", "models"}
MAY_IMPORT = {
    "cli": {"checking", "plots", "study", "fitting", "samplers", "oracles", *BELOW},
    "checking": {"plots", "study", "fitting", "samplers", "oracles", *BELOW},
    "plots": {"study", "fitting", "samplers", "oracles", *BELOW},
    "fitting": {"samplers", "oracles", *BELOW},
    "study": set(),
    "samplers": BELOW,
    "oracles": BELOW,
    "models": {"data"},
    "data": set(),
}


def imports(node, package, function=None):
    """Each imported module, and the name of the function that imports it."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ImportFrom):
            yield resolve_name("." * child.level + (child.module or ""), package), function
        inside = child.name if isinstance(child, ast.FunctionDef) else function
        yield from imports(child, package, inside)


def test_imports_point_one_way():
    wrong = []
    for path in (ROOT / "mcsim").rglob("_*.py"):
        folders = path.relative_to(ROOT).parts[:-1]
        own = folders[:2][-1]
        allowed = {own, *MAY_IMPORT.get(own, ())}
        for module, function in imports(ast.parse(path.read_bytes()), ".".join(folders)):
            layer = module.removeprefix("mcsim.").partition(".")[0]
            # A result's plot method reaches up to the plots when it is called.
            shortcut = (layer, function) == ("plots", "plot") or path.name == "__main__.py"
            if (
                module.startswith("mcsim.")
                and layer in MAY_IMPORT.keys() - allowed
                and not shortcut
            ):
                wrong.append(f"{path.relative_to(ROOT)} imports {module}")
    assert not wrong


def test_the_folders_inside_a_layer_import_each_other_one_way():
    needs = {}
    for path in (ROOT / "mcsim").glob("*/*/*.py"):
        package = ".".join(path.relative_to(ROOT).parts[:-1])
        modules = imports(ast.parse(path.read_bytes()), package)
        folders = {".".join(module.split(".")[:3]) for module, _ in modules}
        needs.setdefault(package, set()).update(folders - {package})
    graphlib.TopologicalSorter(needs).prepare()  # A cycle raises an error that lists it.


def family(kind):
    return {kind.__name__}.union(*map(family, kind.__subclasses__()))


def class_tests(tree):
    """Each test of a class in the code, and the part of it that names the classes."""
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Name("isinstance" | "issubclass"), args=[_, classes]):
                yield node, classes
            case ast.Compare(left=ast.Call(func=ast.Name("type"))):
                yield node, node
            case ast.MatchClass(cls=classes):
                yield node, classes


def test_few_lines_test_a_models_class():
    """Code asks a model what it needs to know, so that a new model changes few files."""
    for name in mc.__all__:  # Each is imported on first use.
        getattr(mc, name)
    models = family(Model) | family(Reading)
    lines = {
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in (ROOT / "mcsim").rglob("*.py")
        for node, classes in class_tests(ast.parse(path.read_bytes()))
        if models & set(re.findall(r"\w+", ast.unparse(classes)))
    }
    assert 0 < len(lines) <= 40, "\n".join(sorted(lines))


#: Functions that reach up when they are called: to the plots, and to SciPy's compiled densities.
LATE = {"plot", "_scipy_stand_in"}


def test_the_files_import_each_other_one_way():
    needs = {}
    for path in (ROOT / "mcsim").rglob("_*.py"):
        parts, tree = path.relative_to(ROOT).with_suffix("").parts, ast.parse(path.read_bytes())
        tree.body = [node for node in tree.body if not is_for_annotations(node)]
        modules = imports(tree, ".".join(parts[:-1]))
        needs[".".join(parts)] = {module for module, function in modules if function not in LATE}
    graphlib.TopologicalSorter(needs).prepare()


def is_for_annotations(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


FOLDERS = sorted({path.parent for path in (ROOT / "mcsim").rglob("*.py")})


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.relative_to(ROOT).as_posix())
def test_a_folder_has_few_files_and_says_which_to_read_first(folder):
    assert len([*folder.glob("*.py"), *folder.glob("*.pyi")]) <= 20
    text = ast.get_docstring(ast.parse((folder / "__init__.py").read_bytes()))
    if folder != ROOT / "mcsim":  # The package's own docstring is for its users.
        first = re.search(r"[Rr]ead\s+`([\w/]+)(\.py)?`.*?first", text, re.DOTALL)
        assert first and (folder / f"{first[1]}.py").is_file()


def test_studies_use_the_public_interface_alone():
    for path in (ROOT / "studies").glob("*.py"):
        assert not re.search(r"mcsim\.|mc\._", path.read_text("utf-8")), path


@pytest.mark.parametrize("name", mc.__all__)
def test_public_names_have_docstrings_and_a_place_in_the_manual(name):
    value = getattr(mc, name)
    assert value.__doc__
    members = inspect.getmembers_static(value) if inspect.isclass(value) else []
    for member, item in members:
        kinds = property | cached_property | classmethod
        if not member.startswith("_") and (inspect.isfunction(item) or isinstance(item, kinds)):
            assert inspect.getdoc(getattr(value, member)), member
    assert any(re.search(rf"\b{name}\b", page.read_text("utf-8")) for page in PAGES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere_and_its_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        assert (page.parent / link).exists(), link
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text("utf-8")

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    space = {"__name__": "__main__"}
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(code, os.fspath(page), "exec"), space)
    pyplot.close("all")
