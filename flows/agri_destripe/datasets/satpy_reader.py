"""The satpy reader "agri_destripe": satpy's own AGRI reader, which is handed the counts of the xarray engine.

scene = satpy.Scene([granule], reader="agri_destripe", reader_kwargs={"settings": {"solar": {"method": "scanline"}}})
"""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import xarray
from satpy.dataset.dataid import DataID
from satpy.readers.agri_l1 import HDF_AGRI_L1
from satpy.readers.core.config import configs_for_reader
from satpy.readers.core.yaml_reader import FileYAMLReader, load_yaml_configs

from .backend import AgriBackend

Info = dict[str, Any]

_SATPY_READERS = {"FY4A": "agri_fy4a_l1", "FY4B": "agri_fy4b_l1"}
# The engine's variables that can be loaded beside each band, as `C09_flags`.
_LAYERS = ("flags", "error")
_OUTCOME = re.compile(r"destriping.*|method|amplitude_.*|error_left_.*")


class Reader(FileYAMLReader):
    """One number is a different band on each satellite, so the datasets are defined only when the files are known."""

    def __init__(self, config_dict: Info, **options: Any) -> None:
        file_types = _satpy_config("FY4B")["file_types"]
        ours = {name: info | {"file_reader": FileHandler} for name, info in file_types.items()}
        super().__init__(config_dict | {"file_types": ours}, **options)

    def create_filehandlers(self, filenames: Iterable[Any], fh_kwargs: Info | None = None) -> Any:
        created = super().create_filehandlers(filenames, fh_kwargs)
        platforms = {handler.filename_info["platform_id"] for kind in self.file_handlers.values() for handler in kind}
        if len(platforms) > 1:
            raise ValueError(f"the files are from {' and '.join(sorted(platforms))}; make a Scene for each satellite")
        if platforms:
            self.datasets = _with_layers(_satpy_config(platforms.pop())["datasets"])
            self.load_ds_ids_from_config()
            self.update_ds_ids_from_file_handlers()
        return created


class FileHandler(HDF_AGRI_L1):
    """`settings` and `config` are those of the xarray engine. A GEO file is left to satpy."""

    def __init__(
        self,
        filename: Any,
        filename_info: Info,
        filetype_info: Info,
        settings: Mapping[str, object] | None = None,
        config: str | os.PathLike[str] | None = None,
    ) -> None:
        if (platform := filename_info["platform_id"]) not in _SATPY_READERS:
            raise ValueError(f"{platform} is not supported, only {' and '.join(_SATPY_READERS)}")
        if (system := getattr(filename, "fs", None)) and "file" not in system.protocol:
            raise ValueError(f"this reader takes local files; download {filename}, or open it with xarray")
        self._open = partial(_open, Path(filename), settings=settings, config=config)
        self._destriped = xarray.Dataset()
        if not filetype_info["file_type"].endswith("_geo"):
            self._destriped = self._open(calibration="counts", mask_and_scale=False)
        super().__init__(filename, filename_info, filetype_info)

    def available_datasets(self, configured_datasets: Any = None) -> Iterator[tuple[bool | None, Info]]:
        """Only what is in a file. satpy would offer every band, and fail on one that is missing."""
        for available, info in configured_datasets or ():
            if not available and self.file_type_matches(info["file_type"]):
                yield self._holds(info), info
            else:
                yield available, info

    def get_dataset(self, dataset_id: DataID, ds_info: Info) -> xarray.DataArray:
        name = dataset_id["name"]
        if not self._holds(ds_info):
            raise KeyError(f"{self.filename} has no {name}")
        if "layer_of" in ds_info:
            return self._layer(name, ds_info)
        data: xarray.DataArray = super().get_dataset(dataset_id, ds_info)
        if name in self._destriped:
            # Asking for the outcome is what corrects a granule's band.
            data.attrs |= {key: value for key, value in self._destriped[name].attrs.items() if _OUTCOME.fullmatch(key)}
        return data

    def __getitem__(self, key: str) -> Any:
        """Here satpy reads a band's counts. It calibrates ours as it would those of a product."""
        stored = super().__getitem__(key)
        channel = re.fullmatch(r"(?:Data/)?NOMChannel([0-9]{2})", key)
        if channel and (name := f"C{channel[1]}") in self._destriped:
            return stored.copy(data=self._destriped[name].chunk(stored.chunksizes).data.astype(stored.dtype))
        return stored

    def _holds(self, info: Info) -> bool:
        if "layer_of" in info:
            return info["name"] in self._destriped
        return any(group + info["file_key"] in self for group in ("", "Data/", "Navigation/"))

    def _layer(self, name: str, info: Info) -> xarray.DataArray:
        layer = self._open()[name].chunk("auto")  # In physical units. It shares its corrections with `_destriped`.
        attributes = {key: value for key, value in layer.attrs.items() if key != "grid_mapping"}
        data = xarray.DataArray(layer.data, dims=layer.dims, attrs=attributes)
        if attributes.get("units") == "1":  # satpy gives reflectances in per cent.
            data = data.copy(data=100 * data.data).assign_attrs(units="%")
        self.adjust_attrs(data, info)
        return data


def _open(path: Path, **options: Any) -> xarray.Dataset:
    with warnings.catch_warnings():
        # A slot's finer files hold only solar bands, and it is usual to pass them along with the others.
        warnings.filterwarnings("ignore", "no band of .* is selected")
        return xarray.open_dataset(path, engine=AgriBackend, cache=False, **options)


def _satpy_config(platform: str) -> Info:
    (files,) = configs_for_reader(_SATPY_READERS[platform])
    return dict(load_yaml_configs(*files))


def _with_layers(datasets: dict[str, Info]) -> dict[str, Info]:
    layers: dict[str, Info] = {}
    for band, info in datasets.items():
        if "wavelength" in info:
            where: Info = {key: info[key] for key in ("resolution", "file_type") if key in info}
            layers |= {f"{band}_{kind}": {"name": f"{band}_{kind}", "layer_of": band, **where} for kind in _LAYERS}
    return datasets | layers
