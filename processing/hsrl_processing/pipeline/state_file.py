"""The stored form of the pipeline's state.

It is an .npz file with `format_version`, a JSON `outline`, and `numbers`. The outline has the keys that
`_describe` writes. In place of each array it has the array's shape, and `numbers` holds the arrays in that
order. The keys are the format: they stay when a class or a field is renamed.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.calibration.sky.air_cells import CELL_M, AirProfile, Logarithms
from hsrl_processing.calibration.sky.learning import SkyState, Source
from hsrl_processing.calibration.sky.tracking import Track
from hsrl_processing.errors import HsrlError
from hsrl_processing.physics.grid import RangeGrid
from hsrl_processing.pipeline.state import PipelineState
from hsrl_processing.pipeline.state_migration import from_version_1
from hsrl_processing.retrieval.extinction.method import Neighbour, SignalRow
from hsrl_processing.retrieval.extinction.normal_equations import NormalEquations
from hsrl_processing.retrieval.extinction.parameters import KNOT_SPACING_M, PREDICTOR_NAMES
from hsrl_processing.retrieval.inversion import NormalizedSignals
from hsrl_processing.retrieval.overlap.running import NODES_M, OverlapEstimate

FORMAT_VERSION = 2

Record = dict[str, Any]

# Each table maps the stored keys of one kind of record to the fields that hold them today.
_GRID = {
    "bins": "bins",
    "bin_width_m": "bin_width_m",
    "zenith_deg": "zenith_deg",
    "lidar_altitude_m": "lidar_altitude_m",
}
_TRACK = {"time_s": "time_s", "value": "value", "variance": "variance", "bias": "bias", "wander": "wander"}
_LOGARITHMS = {"value": "value", "variance": "variance"}
_SKY = {"settings": "settings", "leaking": "leaking", "gain_is_proven": "gain_is_proven"}
_OVERLAP = {
    "time": "time",
    "full_m": "full_m",
    "plateau_sigma": "plateau_sigma",
    "lidar_ratio": "lidar_ratio",
    "lidar_ratio_sigma": "lidar_ratio_sigma",
}
_LAYER = {
    "first_knot": "first_knot",
    "information": "information",
    "score": "score",
    "base_m": "base_m",
    "top_m": "top_m",
    "backscatter": "backscatter",
    "depolarization": "crossed_share",
}
_SIGNALS = {
    "air_backscatter": "air_backscatter",
    "parallel": "parallel",
    "parallel_variance": "parallel_variance",
    "perpendicular": "perpendicular",
    "perpendicular_variance": "perpendicular_variance",
    "molecular": "molecular",
    "molecular_variance": "molecular_variance",
    "molecular_unit": "molecular_unit",
    "background_sigma": "background_sigma",
    "shot_noise": "shot_noise",
    "correlation_bins": "correlation_bins",
    "polarized": "polarized",
    "air_depolarization": "air_depolarization",
}


def dump_state(state: PipelineState) -> bytes:
    arrays: list[Floats] = [np.empty(0)]

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value.ravel())
        return {"shape": value.shape}

    outline, stream = json.dumps(_describe(state), default=set_aside).encode(), io.BytesIO()
    np.savez(
        stream, format_version=FORMAT_VERSION, outline=np.bytes_(outline), numbers=np.concatenate(arrays)
    )
    return stream.getvalue()


def load_state(content: bytes) -> PipelineState:
    """Raises HsrlError if `content` is damaged or of a newer format."""
    used = 0

    def put_back(record: Record) -> Any:
        nonlocal used
        if set(record) != {"shape"}:
            return record
        start, used = used, used + int(np.prod(record["shape"]))
        return numbers[start:used].reshape(record["shape"]).copy()

    try:
        with np.load(io.BytesIO(content)) as stored:
            version = int(stored["format_version"])
            if version > FORMAT_VERSION:
                raise HsrlError(
                    f"the pipeline state has format {version}; this release reads {FORMAT_VERSION}"
                )
            numbers = stored["numbers"]
            record = json.loads(stored["outline"].item(), object_hook=put_back)
        return _build(from_version_1(record) if version == 1 else record)
    except (
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        OSError,
        NotImplementedError,
        zipfile.BadZipFile,
    ) as error:
        raise HsrlError(f"the pipeline state is damaged: {error}") from error


def _describe(state: PipelineState) -> Record:
    return {
        "grid": state.grid and _keys(state.grid, _GRID),
        "sky": _keys(state.sky, _SKY),
        "air": state.sky.air and _describe_air(state.sky.air),
        "tracks": [
            {"parameter": source.parameter, "evidence": source.evidence, **_keys(track, _TRACK)}
            for source, track in state.sky.tracks.items()
        ],
        "overlap": state.overlap and _describe_overlap(state.overlap),
        "system_constant": state.system_constant,
        "lidar_ratio": state.lidar_ratio,
        "knot_spacing_m": KNOT_SPACING_M,
        "predictors": PREDICTOR_NAMES,
        "neighbours": [
            {
                "number": neighbour.number,
                "layers": [_keys(layer, _LAYER) for layer in neighbour.layers],
                "row": neighbour.row and _describe_row(neighbour.row),
            }
            for neighbour in state.neighbours
        ],
    }


def _build(record: Record) -> PipelineState:
    # Normal equations for other parameters are left out. New blocks replace them within the pooling window.
    same_parameters = (record["knot_spacing_m"], tuple(record["predictors"])) == (
        KNOT_SPACING_M,
        PREDICTOR_NAMES,
    )
    return PipelineState(
        grid=record["grid"] and RangeGrid(**_fields(record["grid"], _GRID)),
        sky=SkyState(
            {
                Source(each["parameter"], each["evidence"]): Track(**_fields(each, _TRACK))
                for each in record["tracks"]
            },
            air=record["air"] and _build_air(record["air"]),
            **_fields(record["sky"], _SKY),
        ),
        overlap=record["overlap"] and _build_overlap(record["overlap"]),
        system_constant=record["system_constant"],
        lidar_ratio=record["lidar_ratio"],
        neighbours=tuple(
            Neighbour(
                neighbour["number"],
                tuple(
                    NormalEquations(**_fields(each, _LAYER))
                    for each in neighbour["layers"]
                    if same_parameters
                ),
                neighbour["row"] and _build_row(neighbour["row"]),
            )
            for neighbour in record["neighbours"]
        ),
    )


def _describe_air(air: AirProfile) -> Record:
    ratio, molecular = (_keys(each, _LOGARITHMS) for each in (air.ratio, air.molecular))
    return {
        "time_s": air.time_s,
        "cell_m": CELL_M,
        "ratio": ratio,
        "molecular": molecular,
        "level_sigma": air.level_sigma,
    }


def _build_air(record: Record) -> AirProfile | None:
    ratio, molecular = (Logarithms(**_fields(record[key], _LOGARITHMS)) for key in ("ratio", "molecular"))
    return (
        AirProfile(record["time_s"], ratio, molecular, record["level_sigma"])
        if record["cell_m"] == CELL_M
        else None
    )


def _describe_overlap(overlap: OverlapEstimate) -> Record:
    curves = {"range_m": NODES_M, "logarithm": overlap.logarithm, "variance": overlap.variance}
    return _keys(overlap, _OVERLAP) | curves


def _build_overlap(record: Record) -> OverlapEstimate:
    return OverlapEstimate(
        logarithm=np.interp(NODES_M, record["range_m"], record["logarithm"]),
        variance=np.interp(NODES_M, record["range_m"], record["variance"]),
        **_fields(record, _OVERLAP),
    )


def _describe_row(row: SignalRow) -> Record:
    where = {
        "grid": _keys(row.normalized.grid, _GRID),
        "overlap": row.overlap,
        "ratio_sigma": row.ratio_sigma,
        "seen_m": row.seen_m,
    }
    return _keys(row.normalized, _SIGNALS) | where


def _build_row(record: Record) -> SignalRow:
    normalized = NormalizedSignals(RangeGrid(**_fields(record["grid"], _GRID)), **_fields(record, _SIGNALS))
    return SignalRow(normalized, record["overlap"], record["ratio_sigma"], tuple(record["seen_m"]))


def _keys(value: object, table: Mapping[str, str]) -> Record:
    return {key: getattr(value, name) for key, name in table.items()}


def _fields(record: Record, table: Mapping[str, str]) -> Record:
    return {name: record[key] for key, name in table.items()}
