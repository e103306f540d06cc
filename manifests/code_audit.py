"""The agents of code_audit.yaml. They parse the source and never import it."""

import ast
import graphlib
import os
import re
import tokenize
import warnings
from collections import Counter
from pathlib import Path

FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
BRANCHES = (ast.If, ast.IfExp, ast.For, ast.AsyncFor, ast.While, ast.ExceptHandler, ast.match_case, ast.comprehension)
SKIPPED_FOLDERS = {"__pycache__", "build", "dist", "node_modules", "site-packages", "venv"}
RISKY_CALLS = {
    "eval": "runs text as code",
    "exec": "runs text as code",
    "os.system": "runs a shell",
    "pickle.load": "runs code if the data is not trusted",
    "pickle.loads": "runs code if the data is not trusted",
    "tempfile.mktemp": "gives a name that another process can take first",
}


def inventory(path, runtime):
    """The text of every file that parses, so that all analyses see the same source."""
    root = Path(str(path)).expanduser().resolve() if path else Path(__file__).resolve().parents[1] / "tricobbler"
    files, broken = {}, []
    for folder, children, names in os.walk(root):
        children[:] = sorted(name for name in children if name not in SKIPPED_FOLDERS and not name.startswith("."))
        for file in (Path(folder, name) for name in sorted(names) if name.endswith(".py")):
            name = file.relative_to(root).as_posix()
            try:
                with tokenize.open(file) as stream:
                    parse(text := stream.read())
                files[name] = text
            except (SyntaxError, ValueError, OSError, RecursionError) as error:
                broken.append(f"{name}: {error}")
    if not files:
        raise FileNotFoundError(f"there is no Python source in the folder {root}; name another with -p path=FOLDER")
    runtime.log(f"{len(files)} files parse, and {len(broken)} do not")
    return {"name": root.name, "files": files, "broken": broken}


def parse(text):
    with warnings.catch_warnings(action="ignore"):
        return ast.parse(text)


def trees(source):
    return ((name, parse(text)) for name, text in source["files"].items())


def own_nodes(node):
    """What is inside `node`, but not inside the functions that it defines."""
    stack = list(ast.iter_child_nodes(node))
    while stack:
        yield (child := stack.pop())
        if not isinstance(child, FUNCTIONS):
            stack += ast.iter_child_nodes(child)


def section(summary, findings):
    return {"summary": summary, "findings": list(findings)}


def complexity(source):
    """Functions by their number of paths: one, plus one for each branch, loop, handler, `and` and `or`."""
    scored = []
    for name, tree in trees(source):
        for function in (node for node in ast.walk(tree) if isinstance(node, FUNCTIONS)):
            inside = list(own_nodes(function))
            paths = 1 + sum(isinstance(node, BRANCHES) for node in inside)
            paths += sum(len(node.values) - 1 for node in inside if isinstance(node, ast.BoolOp))
            lines = function.end_lineno - function.lineno + 1
            scored.append((paths, f"{name}:{function.lineno} {function.name}: {paths} paths in {lines} lines"))
    tangled = sorted((entry for entry in scored if entry[0] > 10), reverse=True)
    return section(f"{len(tangled)} of {len(scored):,} functions have over 10 paths.", (text for _, text in tangled))


def hazards_of(node):
    """(rank, what) for each thing in one node that often hides a bug. A lower rank is more urgent."""
    if isinstance(node, FUNCTIONS):
        defaults = (*node.args.defaults, *node.args.kw_defaults)
        if any(isinstance(default, ast.List | ast.Dict | ast.Set) for default in defaults):
            yield 1, f"{node.name} shares a mutable default between calls"
    elif isinstance(node, ast.ExceptHandler) and not any(isinstance(each, ast.Raise) for each in ast.walk(node)):
        if node.type is None:
            yield 2, "a bare except also swallows Ctrl-C"
        elif ast.unparse(node.type) in ("Exception", "BaseException") and isinstance(node.body[0], ast.Pass):
            yield 3, "every error is dropped in silence"
    elif isinstance(node, ast.Call):
        called = ast.unparse(node.func)
        if any(keyword.arg == "shell" and getattr(keyword.value, "value", None) is True for keyword in node.keywords):
            yield 0, f"{called} runs a shell"
        elif called in RISKY_CALLS:
            yield 4, f"{called} {RISKY_CALLS[called]}"


def hazards(source):
    """Places that deserve a second look, the most urgent first."""
    found = sorted(
        (rank, name, node.lineno, what)
        for name, tree in trees(source)
        for node in ast.walk(tree)
        for rank, what in hazards_of(node)
    )
    return section(f"Places to look at: {len(found)}.", (f"{name}:{line} {what}" for _, name, line, what in found))


def imports(source):
    """Cycles among imports that run at load time, and the modules that most others rest on."""
    prefix = [source["name"]] if "__init__.py" in source["files"] else []
    modules = {".".join([*prefix, *name[:-3].split("/")]).removesuffix(".__init__"): name for name in source["files"]}
    needs = {}
    for name, tree in trees(source):
        needs[name] = set()
        typing_only = [
            node for node in tree.body if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test)
        ]
        tree.body = [node for node in tree.body if node not in typing_only]
        for node in own_nodes(tree):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                base = [*prefix, *name.split("/")][: -node.level] if getattr(node, "level", 0) else []
                base += [node.module] if getattr(node, "module", None) else []
                target = modules.get(".".join([*base, alias.name])) or modules.get(".".join(base))
                needs[name] |= {target} - {None, name}
    used = Counter(target for targets in needs.values() for target in sorted(targets))
    cycles = []
    while True:
        try:
            graphlib.TopologicalSorter({name: sorted(targets) for name, targets in needs.items()}).prepare()
            break
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            cycles.append("cycle: " + " -> ".join(cycle))
            needs[cycle[0]].remove(cycle[1])
    busiest = ", ".join(f"{name} ({count})" for name, count in used.most_common(3)) or "none"
    return section(f"Cycles: {len(cycles)}. Most imported: {busiest}.", cycles)


def unused(source):
    """Private functions and classes whose name appears nowhere else in the folder."""
    mentions = Counter(word for text in source["files"].values() for word in re.findall(r"\b_\w+", text))
    found = [
        f"{name}:{node.lineno} {node.name}"
        for name, tree in trees(source)
        for node in ast.walk(tree)
        if isinstance(node, (*FUNCTIONS, ast.ClassDef)) and not node.decorator_list
        if mentions[node.name] == 1 and not node.name.endswith("__")
    ]
    return section(f"Private names that are never mentioned again (getattr may reach some): {len(found)}.", found)


def docstrings(source):
    """The files with the most public functions, classes and methods that have no docstring."""
    total, missing = 0, Counter()
    for name, tree in trees(source):
        classes = [node for node in tree.body if isinstance(node, ast.ClassDef) and not node.name.startswith("_")]
        for node in (child for parent in (tree, *classes) for child in parent.body):
            if isinstance(node, (*FUNCTIONS, ast.ClassDef)) and not node.name.startswith("_"):
                total += 1
                missing[name] += not ast.get_docstring(node)
    summary = f"{total - missing.total():,} of {total:,} public definitions have one."
    return section(summary, (f"{name}: {count} missing" for name, count in (+missing).most_common()))


def report(source, complexity, hazards, imports, unused, docstrings, top):
    """The findings as Markdown."""
    size = sum(len(text.splitlines()) for text in source["files"].values())
    lines = [f"# Audit of {source['name']}: {len(source['files']):,} files, {size:,} lines"]
    sections = {"Hazards": hazards, "Complexity": complexity, "Imports": imports, "Unused": unused}
    sections["Docstrings"] = docstrings
    if source["broken"]:
        sections = {"Unreadable": section("These files were left out.", source["broken"]), **sections}
    for title, found in sections.items():
        found = found or section("This analysis failed; `tricobbler status` says why.", [])
        lines += ["", f"## {title}", found["summary"], *(f"- {text}" for text in found["findings"][:top])]
        if len(found["findings"]) > top:
            lines.append(f"- and {len(found['findings']) - top} more")
    return "\n".join(lines)
