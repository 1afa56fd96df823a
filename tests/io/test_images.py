import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from support import write_series

from hdrcore import InputError
from hdrcore.io.images import ImageStack
from hdrcore.io.series import find_files, order_series

IMAGES = np.random.default_rng(0).integers(0, 60000, (12, 6, 9), np.uint16)


def read(folder, pattern=".", turns=0):
    stack = ImageStack(order_series(find_files(pattern, folder)).files, turns, views=True)
    return np.array([stack[view] for view in range(len(stack))])


def pages(path, images):
    with tifffile.TiffWriter(path) as tiff:
        for image in images:
            tiff.write(image)


WRITERS = {
    "tiff series": lambda f: write_series(f, IMAGES),
    "png series": lambda f: [iio.imwrite(f / f"p{k}.png", image) for k, image in enumerate(IMAGES)],
    "multi-page": lambda f: tifffile.imwrite(f / "a.tif", IMAGES),
    "page by page": lambda f: pages(f / "a.tif", IMAGES),
    "imagej": lambda f: tifffile.imwrite(f / "a.tif", IMAGES, imagej=True, truncate=True),
    "lzw, big-endian": lambda f: tifffile.imwrite(f / "a.tiff", IMAGES, compression="lzw", byteorder=">"),
    "big-endian": lambda f: tifffile.imwrite(f / "a.tif", IMAGES.astype(np.int32), byteorder=">"),
    "npy": lambda f: np.save(f / "a.npy", IMAGES.astype(">f4")),
    "fortran npy": lambda f: np.save(f / "a.npy", np.asfortranarray(IMAGES)),
    "gray as rgb": lambda f: write_series(f, np.repeat(IMAGES[..., None], 3, axis=3), "A{}.TIF"),
    "index and angle": lambda f: [
        tifffile.imwrite(f / f"60kV_{k}_{330 - 7.5 * k}.tif", x) for k, x in enumerate(IMAGES)
    ],
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_layout_reads_the_same(tmp_path, kind):
    folder = tmp_path / "pièce [1] (a)"
    folder.mkdir()
    WRITERS[kind](folder)
    (folder / "Thumbs.db").write_bytes(b"x")
    (folder / "._view_0.tif").write_bytes(b"x")
    np.testing.assert_array_equal(read(folder), IMAGES)
    np.testing.assert_array_equal(read(tmp_path, "pièce [1] (a)\\*", turns=1), np.rot90(IMAGES, axes=(1, 2)))


def test_flats_and_darks_are_not_read_as_views(tmp_path):
    write_series(tmp_path, IMAGES)
    write_series(tmp_path, IMAGES[:2], "flat_{}.tif")
    write_series(tmp_path, IMAGES[:1], "view_dark.tif")
    np.testing.assert_array_equal(read(tmp_path, "*.tif"), IMAGES)


def test_a_gap_is_found(tmp_path):
    write_series(tmp_path, IMAGES)
    (tmp_path / "view_7.tif").unlink()
    assert order_series(find_files(".", tmp_path)).missing == [7]


@pytest.mark.parametrize("other", ["b_{}.tif", "70kv_{}.tif"])
def test_two_series_in_one_pattern_are_refused(tmp_path, other):
    write_series(tmp_path, IMAGES, "60kv_{}.tif")
    write_series(tmp_path, IMAGES, other)
    with pytest.raises(InputError, match="give a pattern"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-20]), "cut short"),
        (lambda path: path.write_bytes(b""), "cannot be read"),
        (lambda path: tifffile.imwrite(path, IMAGES[0, :5]), "5 x 9 pixels"),
        (lambda path: tifffile.imwrite(path, IMAGES[0].astype(np.uint8)), "holds uint8"),
    ],
)
def test_a_damaged_image_is_named_on_opening(tmp_path, damage, cause):
    write_series(tmp_path, IMAGES)
    damage(tmp_path / "view_9.tif")
    with pytest.raises(InputError, match=f"view_9.tif: .*{cause}"):
        ImageStack(order_series(find_files(".", tmp_path)).files, views=True)


def test_an_image_past_the_limit_is_refused_before_it_is_decoded(tmp_path):
    iio.imwrite(tmp_path / "a.png", IMAGES[0])
    content = (tmp_path / "a.png").read_bytes()
    (tmp_path / "a.png").write_bytes(content[:16] + (60000).to_bytes(4) * 2 + content[24:])
    with pytest.raises(InputError, match=r"a\.png: .*past the limit"):
        read(tmp_path)
