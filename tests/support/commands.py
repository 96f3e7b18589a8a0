"""Runs `hsrl` in this process, which saves its start-up time, and judges the files that it writes."""

from typer.testing import CliRunner

from hsrl_daemon.cli import app
from hsrl_processing.companion.formats.retrieval_file import read_retrieval


def invoke(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def retrieve(output, *arguments):
    result = invoke("retrieve", *arguments, "--output", output, "--overwrite")
    assert result.exit_code == 0, result.output
    return read_retrieval(output)


def layer_means(range_m, values, layers):
    """Missing bins are not skipped: one of them makes its layer's mean NaN."""
    return [values[(range_m > low) & (range_m < high)].mean() for low, high in layers]


def assert_follows_cf(path):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    CheckSuite.load_all_available_checkers()
    report = path.with_suffix(".report")
    passed, errors = ComplianceChecker.run_checker(
        str(path), ["cf:1.8"], 0, "strict", output_filename=str(report)
    )
    assert passed and not errors, report.read_text()
