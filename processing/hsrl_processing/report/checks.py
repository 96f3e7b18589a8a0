"""Each test of the report, with its verdict and its picture."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum
from functools import partial
from pathlib import Path

import numpy as np

from hsrl_processing.calibration.history import CalibrationHistory, Record
from hsrl_processing.calibration.procedures.dark import evaluate_dark
from hsrl_processing.calibration.procedures.findings import Findings
from hsrl_processing.calibration.procedures.iodine_scan import WORST_LEAKAGE
from hsrl_processing.calibration.procedures.rayleigh import fit_clear_air
from hsrl_processing.calibration.stations import Stations, site_file_values
from hsrl_processing.calibration.zero_bin import check_zero_bins
from hsrl_processing.errors import FormatError, HsrlError, RetrievalError
from hsrl_processing.flags import BlockQuality
from hsrl_processing.formats.dark import looks_lit
from hsrl_processing.formats.folders import find_files
from hsrl_processing.formats.product.file import write_products
from hsrl_processing.formats.raw import raw_format, read_profiles
from hsrl_processing.physics import iodine
from hsrl_processing.physics.atmosphere import standard_atmosphere
from hsrl_processing.pipeline import look_ahead
from hsrl_processing.plots.calibration import plot_record, plot_zero_bins
from hsrl_processing.plots.diagnostics import plot_iodine_scan, plot_overlap
from hsrl_processing.plots.recording import open_products, period
from hsrl_processing.product import Product
from hsrl_processing.profile import Profile, into_blocks
from hsrl_processing.settings import StationSettings

log = logging.getLogger("hsrl")

_SKY = timedelta(minutes=30)
"""The length of the measurement that the report uses: enough signal for a Rayleigh fit in daylight."""
_OLDEST = timedelta(days=365)
"""A calibration that is older than this at the time of the measurement fails."""
_OVERLAP_TOLERANCE, _WORST_DISAGREEMENT = 0.05, 0.1
"""Where the overlap counts as complete, and how far its two methods may differ in an aligned lidar."""
_OVERLAP_TOP_KM = 2.5


class Verdict(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    NOT_MEASURED = "not measured"


@dataclass(frozen=True)
class Check:
    title: str
    verdict: Verdict
    finding: str
    draw: Callable[[Path], None] | None = None


def latest_sky(inputs: Iterable[Path], timezone: str) -> list[Profile]:
    """The last half hour of ordinary profiles. Raw files have names that sort by time."""
    sky: dict[str, Profile] = {}
    newest = None
    for file in sorted(find_files(inputs), key=lambda file: file.path.name, reverse=True):
        try:
            profiles = read_profiles(file.path, timezone) if file.named or raw_format(file.path) else []
        except FormatError as error:
            log.warning("skipped %s", error)
            continue
        if lit := [profile for profile in profiles if looks_lit(profile) and not profile.condition]:
            newest = newest or max(profile.stop for profile in lit)
            if not (recent := [profile for profile in lit if abs(newest - profile.centre) < _SKY]):
                break
            sky |= {profile.id: profile for profile in recent}
    if not sky:
        raise HsrlError("the report needs raw files of the sky, taken locked and on temperature")
    return sorted(sky.values(), key=lambda profile: profile.start)


class Checks:
    """Calibrations come from the station's history or its site file. The other tests use the `sky`."""

    def __init__(self, settings: StationSettings, sky: Sequence[Profile]) -> None:
        self._settings, self._sky, self._stations = settings, sky, Stations(settings)
        self._time = sky[-1].stop
        self._entries = CalibrationHistory(settings.storage.directory).entries() if settings.storage else []
        self.period = period(sky[0].start.timestamp(), self._time.timestamp())

    def all(self) -> list[Check]:
        return [
            self._zero_bin(),
            self._recorded("dark", "Dark measurement") or self._configured_dark(),
            self._rayleigh(),
            self._recorded("telecover", "Telecover test") or _never_made("Telecover test", "telecover"),
            self._recorded("depolarization", "Depolarization") or self._configured_depolarization(),
            self._recorded("iodine_scan", "Iodine scan") or self._configured_scan(),
            self._overlap(),
        ]

    def _zero_bin(self) -> Check:
        checks = list(check_zero_bins(self._sky, self._settings.channels))
        verdict, finding = Verdict.NOT_MEASURED, "no channel shows the outgoing pulse"
        if mistakes := [check.mistake for check in checks if check.mistake]:
            verdict, finding = Verdict.FAIL, "; ".join(mistakes)
        elif offsets := [
            f"{(check.pulse.position - check.zero_bin) * check.bin_width_m:+z.1f} m"
            f" in {check.key.split('.')[1]}"
            for check in checks
            if check.pulse
        ]:
            verdict, finding = Verdict.PASS, f"the outgoing pulse is at a range of {', '.join(offsets)}"
        return Check(
            "Zero bin", verdict, finding, partial(plot_zero_bins, checks, self.period) if checks else None
        )

    def _recorded(self, procedure: str, title: str) -> Check | None:
        """The last attempt that was made under the site file as it is now."""
        for entry in sorted(self._entries, key=lambda entry: entry.number, reverse=True):
            if entry.procedure != procedure:
                continue
            try:
                record = entry.read()
            except FormatError as error:
                return Check(title, Verdict.FAIL, str(error))
            if record.site_file == site_file_values(self._settings.calibration, procedure):
                measured = record.measured or record.time
                old = self._time - measured > _OLDEST
                remark = f" (measured on {measured:%Y-%m-%d}{', over a year ago' if old else ''})"
                return _of_record(title, record, record.accepted and not old, remark)
        return None

    def _evaluated(
        self, title: str, procedure: str, time: datetime, evaluate: Callable[[Findings], str]
    ) -> Check:
        """Nothing is added to the history."""
        findings = Findings(procedure, self._settings, self._stations, self._time)
        try:
            record = findings.record(time, evaluate(findings), accepted=True)
        except RetrievalError as error:
            record = findings.record(time, str(error), accepted=False)
        return _of_record(title, record, record.accepted)

    def _configured_dark(self) -> Check:
        if not (dark := self._stations.as_configured(self._time).dark):
            return _never_made("Dark measurement", "dark")
        evaluate = partial(evaluate_dark, unlit=dark, lit=self._sky[-1])
        return self._evaluated("Dark measurement", "dark", dark[-1].stop, evaluate)

    def _rayleigh(self) -> Check:
        def evaluate(findings: Findings) -> str:
            calibration = findings.station.settings.calibration
            gain, (low, high) = fit_clear_air(findings, self._sky, self._settings.schedule.rayleigh_range_m)
            message = f"both channels follow clear air from {low:g} to {high:g} m"
            if not calibration.molecular_gain or calibration.clear_air_range_m:
                return message
            change = gain.value / calibration.molecular_gain - 1
            message += f", and give a molecular gain {change:+.1%} from the one in force"
            if abs(change) > self._settings.schedule.max_change:
                raise RetrievalError(f"{message}, which is beyond schedule.max_change")
            return message

        return self._evaluated("Rayleigh fit", "rayleigh", self._time, evaluate)

    def _configured_depolarization(self) -> Check:
        if not self._settings.channels.perpendicular:
            return Check("Depolarization", Verdict.NOT_MEASURED, "there is no perpendicular channel")
        return _never_made("Depolarization", "depolarization")

    def _configured_scan(self) -> Check:
        scan, path = (
            self._stations.as_configured(self._time).iodine_scan,
            self._settings.calibration.iodine_scan,
        )
        if not (scan and path):
            return _never_made("Iodine scan", "iodine_scan")
        passed = float(iodine.molecular_transmittance(scan, *standard_atmosphere(np.zeros(1)))[0])
        leakage = iodine.aerosol_transmittance(scan)
        verdict = Verdict.PASS if leakage <= WORST_LEAKAGE * passed else Verdict.FAIL
        finding = f"transmittance {passed:.4f}, leakage {leakage:.2g} (from {path.name})"
        return Check("Iodine scan", verdict, finding, partial(plot_iodine_scan, scan, path.name))

    def _overlap(self) -> Check:
        processing, errors = self._settings.processing, list[Exception]()
        blocks = [(b, self._stations.at(b.centre)) for b in into_blocks(self._sky, processing.block_seconds)]
        made = list(look_ahead(blocks, processing, on_error=lambda _, error: errors.append(error)))
        unknown = (
            BlockQuality.OVERLAP_UNKNOWN | BlockQuality.PROCESSING_FAILED | BlockQuality.ELASTIC_FALLBACK
        )
        products = [product for product in made if not product.block_quality & unknown]
        products = [p for p in products if np.array_equal(p.range_m, products[-1].range_m)]
        if not products or processing.overlap_method == "none":
            cause = str(errors[0]) if errors else "the retrieval did not find the overlap in these profiles"
            return Check("Overlap", Verdict.NOT_MEASURED, cause)
        overlap = np.mean([product.values["overlap"] for product in products], axis=0)
        known = np.flatnonzero(np.isfinite(overlap))
        if not known.size:
            return Check("Overlap", Verdict.NOT_MEASURED, "no range has an overlap in all of these blocks")
        incomplete = known[abs(overlap[known] - 1) > _OVERLAP_TOLERANCE]
        full_m = products[0].range_m[incomplete.max(initial=known[0])]
        verdict, finding = Verdict.PASS, f"it is within {_OVERLAP_TOLERANCE:.0%} of 1 from {full_m:.0f} m on"
        disagreement = np.array([product.values["overlap_disagreement"] for product in products])
        if np.isfinite(disagreement).any():
            finding += (
                f"; the wide channel and the iterative method differ by {np.nanmedian(disagreement):.1%}"
            )
            if np.nanmedian(disagreement) > _WORST_DISAGREEMENT:
                verdict, finding = Verdict.FAIL, f"{finding}, so check the alignment of both telescopes"
        else:
            finding += "; no wide channel confirms this"
        return Check("Overlap", verdict, finding, partial(self._draw_overlap, products))

    def _draw_overlap(self, products: Sequence[Product], output: Path) -> None:
        write_products(path := output.with_suffix(".nc"), self._settings.site, products)
        plot_overlap(open_products([path], None, None), _OVERLAP_TOP_KM, output)


def _of_record(title: str, record: Record, passed: bool, remark: str = "") -> Check:
    draw = partial(plot_record, record) if record.curves else None
    return Check(title, Verdict.PASS if passed else Verdict.FAIL, record.message + remark, draw)


def _never_made(title: str, procedure: str) -> Check:
    return Check(title, Verdict.NOT_MEASURED, f"the station's history holds no {procedure} calibration")
