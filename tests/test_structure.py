"""One class name means one thing."""

import ast
from collections import Counter

from tests.processes import ROOT


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "streamcoder").rglob("*.py")]
    names = Counter(
        node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert names["Segment"] == 1
    assert [name for name, count in names.items() if count > 1] == []
