"""A program that was written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.released.surface import breaks, parameters, surface


@pytest.mark.parametrize("record", sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def test_all_that_was_released_still_holds(record):
    assert list(breaks(json.loads(record.read_text()), surface())) == []


@pytest.mark.parametrize(
    ("later", "complaint"),
    [
        (lambda path, bins=9, zone="UTC": None, None),
        (lambda path=None, bins=9: None, None),
        (lambda path: None, "f(bins) is gone"),
        (lambda path, zone="UTC", bins=9: None, "f(bins) position was 1 and is 2"),
        (lambda path, bins=7: None, "f(bins) default was '9' and is '7'"),
        (lambda path, bins=9, *, zone: None, "f() needs zone as well"),
    ],
)
def test_additions_pass_and_changes_do_not(later, complaint):
    released = dict(parameters("f", lambda path, bins=9: None))
    assert next(breaks(released, dict(parameters("f", later))), None) == complaint
