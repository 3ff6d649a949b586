"""A program written against a release keeps working."""

import json

import pytest
from released_interface import describe

from cases import REFERENCE

RELEASES = sorted((REFERENCE / "interface").glob("*.json"))


def keeps(old, new):
    """Whether every call that the `old` parameters took means the same to the `new`."""
    if not isinstance(old, list):
        return old == new
    positional = [entry for entry in old if entry[1] == "POSITIONAL_OR_KEYWORD"]
    added = [entry for entry in new if entry not in old]
    kept = new[: len(positional)] == positional and all(entry in new for entry in old)
    return kept and all(default is not None or kind.startswith("VAR") for _, kind, default in added)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_default_and_flag_is_kept(release):
    now, released = describe(), json.loads(release.read_text())
    assert len(released) > 300
    assert not [name for name, old in released.items() if name not in now or not keeps(old, now[name])]


def test_the_comparison_sees_breaks():
    a, b, c = (["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"], ["c", "KEYWORD_ONLY", "2"])
    assert RELEASES and keeps([a, c], [a, b, c])
    changed_default, required = [*c[:2], "3"], ["d", "KEYWORD_ONLY", None]
    assert not any(keeps([a, b, c], new) for new in ([b, a, c], [a, b], [a, b, changed_default], [a, b, c, required]))
