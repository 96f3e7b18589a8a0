"""The Python and the commands of docs/tutorial.md run as they are written, and do what the page says."""

import re
import shlex

import pytest
from matplotlib.figure import Figure

from tests.support.commands import invoke
from tests.support.paths import ROOT

PAGE = (ROOT / "docs" / "tutorial.md").read_text()


def numbers(text):
    return [float(each) for each in re.findall(r"(?<![\w/])-?\d[\d.]*(?:e[-+]\d+)?", text)]


def test_from_simulated_files_to_a_checked_profile_and_a_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # Rendering the figures and starting worker processes would take longer than all the rest.
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **options: path.write_bytes(b"picture"))
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0})
    scope, said = {}, ""
    for language, example in re.findall(r"```(sh|python)\n(.*?)```", PAGE, re.DOTALL):
        if language == "python":
            exec(example, scope)
            continue
        for line in example.splitlines():
            result = invoke(*shlex.split(line)[1:])
            assert result.exit_code == 0, result.output
            said += result.output
    assert "Processed 10 blocks" in said
    assert "Flagged" not in said
    assert {path.stem for path in tmp_path.glob("*.png")} == {"signals", "profile", "quicklook"}

    found = numbers(capsys.readouterr().out)
    shown = numbers(re.search(r"```text\n(.*?)```", PAGE, re.DOTALL)[1])
    for row in range(0, 12, 3):
        value, sigma, true = found[row : row + 3]
        assert abs(value - true) <= 1.5 * sigma
        assert value == pytest.approx(shown[row], abs=sigma)
        assert true == shown[row + 2]
    assert found[12:] == pytest.approx(shown[12:], abs=0.7), "the gain's error in %, and the flags"
