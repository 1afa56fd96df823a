"""A DICOM series of CT images, with DICONDE's fields for the part. hdrcore's frame is written as the patient's."""

import datetime
import re
from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore._version import __version__
from hdrcore.errors import InputError
from hdrcore.geometry import Grid
from hdrcore.io.images.dicom import DicomImages, read_tags
from hdrcore.io.images.source import reading
from hdrcore.io.volumes.common import FORMAT, Counts, Mapped, Run, Sliceable, Stored, Writing, unpacked

MOST_DICOM_SIDE = 46_340  # A slice of 16 bits must stay under 4 GB.
_PRIVATE = (0x0071, "hdrcore")  # the group and creator of the version's tag
_MATERIAL = 0x00102160  # DICONDE's Material Name
_UNEVEN = 0.2  # Gaps between slices that differ by more than this share of the usual one show a missing slice.


def write_dicom(work: Writing) -> None:
    """Write a file of 16 bits for each slice."""
    counts = work.counts()
    work.path.mkdir(exist_ok=True)
    work.share(partial(_write_slices, work.path, counts, work.grid, _shared(work, counts)), work.runs())


def _decimal(value: float) -> str:
    from pydicom.valuerep import format_number_as_ds

    return format_number_as_ds(float(value))


def _shared(work: Writing, counts: Counts) -> Any:
    """Return the tags that all slices have."""
    from pydicom import Dataset, uid

    def label(key: str, most: int = 64) -> str:
        return re.sub(r"[\\^=\x00-\x1f]", " ", str(work.about.get(key) or "")).encode()[:most].decode(errors="ignore")

    tags = Dataset()
    now = datetime.datetime.now()
    voxel = _decimal(work.grid.voxel)
    values: Any = {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": uid.CTImageStorage,
        "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
        "Modality": "CT",
        "SoftwareVersions": ["DICONDE21", f"hdrcore {__version__}"],
        "PatientName": label("name"),  # DICONDE's Component Name
        "PatientID": label("serial") or label("name"),  # Component ID Number
        "SeriesDescription": work.path.name,
        "KVP": _decimal(work.about["kv"]) if work.about.get("kv") else None,
        "StudyDate": f"{now:%Y%m%d}",
        "StudyTime": f"{now:%H%M%S}",
        "SeriesNumber": 1,
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [voxel, voxel],
        "SliceThickness": voxel,
        "SpacingBetweenSlices": voxel,
        "Rows": work.grid.shape[1],
        "Columns": work.grid.shape[2],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "RescaleIntercept": _decimal(counts.low),
        "RescaleSlope": _decimal(counts.step),
        "RescaleType": "US",  # unspecified, as they are no Hounsfield units
    }
    values |= {f"{name}UID": uid.generate_uid(None) for name in ("StudyInstance", "SeriesInstance", "FrameOfReference")}
    needed = "PatientBirthDate PatientSex ReferringPhysicianName StudyID AccessionNumber Manufacturer PatientPosition"
    values |= dict.fromkeys([*needed.split(), "PositionReferenceIndicator", "AcquisitionNumber"])
    tags.update(values)
    tags.add_new(_MATERIAL, "SH", label("material", 16))
    tags.private_block(*_PRIVATE, create=True).add_new(1, "IS", FORMAT)
    return tags


def _write_slices(folder: Path, counts: Counts, grid: Grid, shared: Any, run: range) -> None:
    from pydicom import FileMetaDataset, uid

    tags = deepcopy(shared)
    tags.file_meta = FileMetaDataset()
    tags.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    for z in run:
        place = [_decimal(value) for value in grid.origin + np.array([0, 0, z * grid.voxel])]
        tags.SOPInstanceUID = tags.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid(None)
        tags.InstanceNumber = z + 1
        tags.ImagePositionPatient = place
        tags.SliceLocation = place[2]
        tags.add_new("PixelData", "OW", counts[z].tobytes())
        tags.save_as(folder / f"slice_{z:05d}.dcm", enforce_file_format=True)


def is_dicom(path: Path) -> bool:
    """Whether a file has DICOM's mark. Many have no suffix."""
    if not path.is_file() or path.name.upper() == "DICOMDIR" or path.name[0] == ".":
        return False
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def open_dicom(files: Sequence[Path]) -> Stored:
    """Open a series, in the order of its slices' places; or one file with all of them."""
    first = read_tags(files[0])
    images, places = _read_series(files, first)
    shared = (first.get("SharedFunctionalGroupsSequence") or [first])[0]
    orientation = _field(shared, "PlaneOrientationSequence", "ImageOrientationPatient") or [1, 0, 0, 0, 1, 0]
    across, down = np.reshape(orientation, (2, 3))
    normal = np.cross(across, down)
    pitches = _field(shared, "PixelMeasuresSequence", "PixelSpacing") or [np.nan] * 2
    count = sum(image.shape[0] for image in images)
    if len(places) == count > 1 and all(places):
        images, origin, step = _ordered_by_place(images, np.array(places), normal)
    else:
        images.sort(key=lambda image: image.number or 0)
        origin = np.array(places[0] or [np.nan] * 3)
        step = normal * _stated_spacing(shared)
    volume = _volume(images, count, files[0])
    return Stored(volume, origin, np.array([step, pitches[0] * down, pitches[1] * across]), _version(first))


def _read_series(files: Sequence[Path], first: Any) -> tuple[list[DicomImages], list[list[float]]]:
    """Return each file's images, and each slice's (x, y, z) in mm, which is empty where it is not stated."""
    images = []
    places = []
    for file in files:
        with reading(file, "DICOM"):
            tags = read_tags(file)
            if tags.get("SeriesInstanceUID") != first.get("SeriesInstanceUID"):
                raise InputError(f"{file}: is of another series than {files[0].name}; keep each in its own folder")
            images.append(DicomImages(file, tags))
            frames = tags.get("PerFrameFunctionalGroupsSequence") or [tags]
            places += [_field(frame, "PlanePositionSequence", "ImagePositionPatient") for frame in frames]
            if images[-1].shape[1:] != images[0].shape[1:]:
                raise InputError(f"{file}: its size differs from that of {files[0].name}")
    return images, places


def _ordered_by_place(
    images: list[DicomImages], places: np.ndarray, normal: np.ndarray
) -> tuple[list[DicomImages], np.ndarray, np.ndarray]:
    """Return the files in order along the normal, the first slice's place, and the step from slice to slice."""
    if len(images) == len(places):
        order = np.argsort(places @ normal, kind="stable")
        images = [images[k] for k in order]
        places = places[order]
    gaps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    if np.ptp(gaps) > _UNEVEN * np.median(gaps) or not gaps.min():
        worst = int(np.abs(gaps - np.median(gaps)).argmax())
        path = images[min(worst, len(images) - 1)].path
        raise InputError(f"{path}: the slice after it is missing, or the slices are not evenly spaced")
    return images, places[0], (places[-1] - places[0]) / (len(places) - 1)


def _stated_spacing(tags: Any) -> float:
    for name in ("SpacingBetweenSlices", "SliceThickness"):
        if values := _field(tags, "PixelMeasuresSequence", name):
            return values[0]
    return np.nan


def _volume(images: list[DicomImages], count: int, path: Path) -> Sliceable:
    """Map the slices where they lie plainly in their files, and else unpack them."""
    size = images[0].shape[1:]
    if all(image.offset for image in images):
        runs = [Run(image.path, image.offset or 0, image.shape[0], image.stored, *image.scale) for image in images]
        return Mapped(runs, size)
    slices = (image.read(k).astype(np.float32).tobytes() for image in images for k in range(image.shape[0]))
    return unpacked(slices, (count, *size), np.dtype(np.float32), path)


def _version(tags: Any) -> float:
    """Return the version of hdrcore's format. Another program's files count as 1."""
    group, creator = _PRIVATE
    if creator not in tags.private_creators(group):
        return 1
    return float(tags.private_block(group, creator)[1].value)


def _field(tags: Any, group: str, name: str) -> list[float]:
    """Return a tag's numbers. In a file of several frames, it lies in a group."""
    value = (tags.get(group) or [tags])[0].get(name)
    return [] if value in (None, "") else np.array(value, float).ravel().tolist()
