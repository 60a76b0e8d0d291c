"""The modules of the domains import each other in one direction only."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

from lipext import domains

FOLDER = Path(domains.__file__).parent


def test_there_is_no_circle_even_inside_functions():
    graph = {}
    for path in FOLDER.rglob("*.py"):
        parts = path.relative_to(FOLDER.parents[1]).with_suffix("").parts
        nodes = [n for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, ast.ImportFrom)]
        imported = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        name = ".".join(parts).removesuffix(".__init__")
        graph[name] = imported | {node.module for node in nodes}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("lipext.domains._localized") < order.index("lipext.domains._base")
