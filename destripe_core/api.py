"""Detection and correction of plain arrays."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from typing_extensions import TypeVar

from destripe_core.arrays import Mask, split_missing
from destripe_core.detection import Analysis, analyse
from destripe_core.faults.clipped import clipping_faults
from destripe_core.faults.flags import screened
from destripe_core.flags import Flag, Flags
from destripe_core.geometry import ScanGeometry
from destripe_core.kernels import in_parallel, kernel
from destripe_core.methods import DEFAULT_METHOD, check_memory, find_method, parse_parameters
from destripe_core.orientation import Orientation
from destripe_core.records import Detection

if TYPE_CHECKING:
    from xarray import DataArray

Image = TypeVar("Image", default=NDArray[np.floating[Any]], covariant=True)


@dataclass(frozen=True, kw_only=True)
class Destriped(Generic[Image]):
    """The result of `destripe`. The input equals `image + stripes`, to floating-point rounding.

    Attributes:
        image: The corrected image: float32 for a float32 input, otherwise float64. Missing pixels are as they came,
            and a masked array stays one. So does an xarray DataArray, with its coordinates and attributes.
        stripes: The layer that was removed; 0 at missing pixels.
        detection: What `detect` finds in the input.
        geometry: The scan geometry as fitted to the input, with north up and west on the left.
        parameters: All of the method's, with the values that it chose for those left unset.
        iterations: The solver's steps; 0 for a direct method.
        converged: False if the solver stopped at its limit of steps.
        flags: 1 at garbled pixels, 2 in runs of a stuck value and 8 at saturated pixels, or None if there are none.
            Such pixels are kept out of the estimate, and are as they came. 4 marks pixels that a fault of their line
            has saturated, which lose that fault.
    """

    image: Image
    stripes: Image
    detection: Detection
    geometry: ScanGeometry
    parameters: dict[str, Any]
    iterations: int
    converged: bool
    flags: Flags | None = None


def detect(image: ArrayLike, *, geometry: ScanGeometry | None = None) -> Detection:
    """Look for stripes: a periodic detector pattern, and drift from line to line.

    Args:
        image: Any real 2-D array, with NaN or a mask at missing pixels.
        geometry: The scan's shape, such as `agri_geometry()`. Without one, stripes run along the rows.

    >>> noise = np.random.default_rng(0).normal(size=(400, 300))
    >>> detect(noise).striped
    False
    >>> detect(noise + np.resize([1, 0, -2, 0, 1], 400)[:, None]).period
    5.0
    """
    return _examine(image, geometry or ScanGeometry()).analysis.detection


@overload
def destripe(
    image: DataArray, method: str = ..., *, geometry: ScanGeometry | None = ..., **parameters: object
) -> Destriped[DataArray]: ...


@overload
def destripe(
    image: ArrayLike, method: str = ..., *, geometry: ScanGeometry | None = ..., **parameters: object
) -> Destriped: ...


def destripe(
    image: ArrayLike, method: str = DEFAULT_METHOD, *, geometry: ScanGeometry | None = None, **parameters: object
) -> Destriped[Any]:
    """Remove the stripes from an image, which is not modified. No default depends on its units.

    Args:
        image: Any real 2-D array, with NaN or a mask at missing pixels.
        method: One of the methods in docs/methods.md.
        geometry: The scan's shape, such as `agri_geometry()`. Without one, stripes run along the rows.
        **parameters: The method's own.

    Raises:
        ValueError: The method, a parameter or the image's shape is wrong, or the parameters make the solver diverge.
        TypeError: The image does not hold real numbers.
        MemoryError: The method needs more memory than the machine has. This is raised before any work is done.

    >>> noise = np.random.default_rng(0).normal(size=(400, 300))
    >>> result = destripe(noise + np.resize([1, 0, -2, 0, 1], 400)[:, None])
    >>> bool(np.std(result.image - noise) < 0.1)
    True
    """
    checked = parse_parameters(method, parameters)
    check_memory(method, np.shape(image))
    orientation, data, valid, flags, analysis = _examine(image, geometry or ScanGeometry())
    estimate = find_method(method).estimate(analysis, checked)
    if estimate.diverged:
        raise ValueError(f"method {method}: the solver diverged with {checked}")
    stripes: NDArray[Any] = estimate.stripes if data.dtype.name == "float32" else estimate.stripes.astype(np.float64)
    corrected, given = np.empty_like(stripes), np.ascontiguousarray(data, stripes.dtype)
    changed = np.ascontiguousarray(valid if flags is None else valid & (flags == 0))
    layer, middle = analysis.faults.layer, analysis.field.offset
    if flags is not None and (faults := clipping_faults(data, flags, layer, middle)) is not None:
        clipped = faults != 0
        stripes[clipped], flags[clipped], changed[clipped] = faults[clipped], Flag.CLIPPED, True
    in_parallel(_separate, len(given), given, changed, stripes.dtype.type(analysis.field.unit), stripes, corrected)
    corrected, stripes = orientation.as_given(corrected), orientation.as_given(stripes)
    if np.ma.isMaskedArray(image):
        corrected = np.ma.masked_array(corrected, np.ma.getmaskarray(image).copy())
    return Destriped(
        image=_labelled_like(image, corrected),
        stripes=_labelled_like(image, stripes, "units", "grid_mapping", "area"),
        detection=analysis.detection,
        geometry=analysis.geometry,
        parameters=checked.model_dump() | dict(estimate.chosen),
        iterations=estimate.iterations,
        converged=estimate.converged,
        flags=None if flags is None else orientation.as_given(flags),
    )


class _Examined(NamedTuple):
    """An image and what was found in it, all turned upright."""

    orientation: Orientation
    data: NDArray[Any]
    valid: Mask
    flags: Flags | None
    analysis: Analysis


def _examine(image: Any, geometry: ScanGeometry) -> _Examined:
    given = split_missing(_unlabelled(image))

    def turned(orientation: Orientation) -> _Examined:
        data, valid = map(orientation.upright, given)
        field, flags = screened(data, valid)
        return _Examined(orientation, data, valid, flags, analyse(field, geometry))

    found = turned(Orientation.of(image) if _is_data_array(image) else Orientation())
    if found.orientation.transposed and not geometry.curved:
        # The caller may have transposed it because its stripes run along y, so the stronger stripes decide.
        return max(found, turned(Orientation()), key=_stripe_amplitude)
    return found


def _stripe_amplitude(found: _Examined) -> float:
    detection = found.analysis.detection
    return detection.amplitude if detection.striped else 0.0


def _is_data_array(image: object) -> bool:
    """Whoever has one has imported xarray, which is no dependency of ours."""
    return isinstance(image, getattr(sys.modules.get("xarray"), "DataArray", ()))


def _unlabelled(image: Any) -> ArrayLike:
    """A DataArray of integers cannot hold NaN, and names its fill value in an attribute."""
    if not _is_data_array(image):
        return image  # type: ignore[no-any-return]
    values = np.asarray(image)
    return np.ma.masked_equal(values, image.attrs["_FillValue"]) if "_FillValue" in image.attrs else values


def _labelled_like(image: Any, values: NDArray[Any], *only: str) -> Any:
    """With all of a DataArray's attributes, or `only` these."""
    if not _is_data_array(image):
        return values
    labelled = image.copy(deep=False, data=values)
    labelled.attrs = {name: value for name, value in image.attrs.items() if not only or name in only}
    labelled.encoding = {}  # It may ask for the input's integers.
    return labelled


@kernel
def _separate(
    start: int, stop: int, image: NDArray[Any], valid: Mask, unit: float, stripes: NDArray[Any], corrected: NDArray[Any]
) -> None:
    """Put the stripes into the image's units, with 0 where it has no measurement, and subtract them."""
    for row in range(start, stop):
        given, has, layer, out = image[row], valid[row], stripes[row], corrected[row]
        for column in range(len(given)):
            layer[column] = unit * layer[column] if has[column] else 0
            out[column] = given[column] - layer[column]
