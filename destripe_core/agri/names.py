"""NSMC's names for AGRI Level-1 files."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, datetime

# A name may end in one of these, and still is that of its granule.
PACKED = (".gz", ".bz2", ".xz", ".zip", ".z", ".7z", ".zst", ".tar", ".tgz", ".rar")
_NAME = re.compile(
    r"(?:Z_SATE_C_[A-Z]{4}_[0-9]{14}_P_)?"
    r"(?P<platform>FY4[A-Z])-_AGRI--_N_(?P<region>[A-Z0-9]{1,8})_(?P<longitude>[A-Z0-9]{1,8})_L1-_(?P<kind>FDI|GEO)-"
    r"_MULT_NOM_(?P<start>[0-9]{14})_(?P<end>[0-9]{14})_(?P<resolution>[0-9]{4})M_(?P<version>[A-Z0-9]{1,8})"
    rf"\.(?:HDF5?|H5)(?:{'|'.join(map(re.escape, PACKED))})*",
    re.IGNORECASE | re.ASCII,
)


@dataclass(frozen=True)
class GranuleName:
    """A granule's identity. Its text is the usual spelling: upper case, without the broadcast prefix."""

    platform: str
    region: str
    longitude: str
    kind: str
    start: datetime
    end: datetime
    resolution: int
    version: str = "V0001"

    @classmethod
    def parse(cls, name: str) -> GranuleName | None:
        found = _NAME.fullmatch(name)
        if not found:
            return None
        try:
            start, end = _time(found["start"]), _time(found["end"])
        except ValueError:
            return None
        platform, region, longitude, kind, version = map(
            str.upper, found.group("platform", "region", "longitude", "kind", "version")
        )
        return cls(platform, region, longitude, kind, start, end, int(found["resolution"]), version)

    def __str__(self) -> str:
        return (
            f"{self.platform}-_AGRI--_N_{self.region}_{self.longitude}_L1-_{self.kind}-_MULT_NOM_"
            f"{self.start:%Y%m%d%H%M%S}_{self.end:%Y%m%d%H%M%S}_{self.resolution:04d}M_{self.version}.HDF"
        )

    def spelt_like(self, file_name: str) -> str:
        """The usual spelling, after the broadcast prefix if `file_name` is a granule's name with one."""
        found = _NAME.fullmatch(file_name)
        return (file_name[: found.start("platform")].upper() if found else "") + str(self)

    @property
    def longitude_degrees(self) -> float | None:
        """East, if the name gives it in the usual way: 1047E is 104.7."""
        found = re.fullmatch(r"([0-9]{4})([EW])", self.longitude)
        return int(found[1]) / (10 if found[2] == "E" else -10) if found else None

    @property
    def label(self) -> str:
        """A short form for people."""
        return f"{self.platform} {self.region} {self.start:%Y-%m-%d %H:%M:%S} {self.resolution} m"


def _time(digits: str) -> datetime:
    year = int(digits[:4])
    if not 1900 < year < 9999:
        raise ValueError(digits)
    month, day, hour, minute, second = (int(digits[at : at + 2]) for at in range(4, 14, 2))
    return datetime(year, month, day, hour, minute, second, tzinfo=UTC)
