"""Checkpoints that a release wrote go on from their stored state, to the image that the release reached.

The fixtures were written by commit 5ee57a7 and are never regenerated: a failure here means that users' checkpoints
would no longer resume as they did. So nothing private is imported or patched.

Each zip has `given.npz`, the inputs, stored so that their fingerprint holds on every machine; the checkpoint, as
`run.npz` or a folder `run`; and `reached.npz`, what that commit made of it on resuming.
"""

import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import feasibly as fs
from feasibly.imaging import ct, deblur, denoise, inpaint, mri

FIXTURES = Path(__file__).parents[1] / "fixtures" / "recipes-v1"
#: Of the image's norm. Other vector instructions move it by up to 4e-7, and the loss of its state by 1.8e-4 or more.
TOLERANCE = 1e-5
#: Here the rounds even out most of either, and leave 6e-8 and 8e-6.
TIGHTER = {"mri-before-rounds": 1.5e-6}


def pilot(image, level):
    return (4 * image + sum(np.roll(image, step, axis) for step in (-1, 1) for axis in (-2, -1))) / 8


def with_a_set(image, psf, known, **options):
    return deblur(image, psf, sets=[fs.sets.KnownValues(known, 100.0)], **options)


#: The recipe, and its options besides the stored inputs.
CASES = {
    "deblur-rounds": (deblur, {"prior": "patches"}),
    "deblur-variation": (deblur, {"prior": "variation"}),
    "deblur-shapes": (deblur, {}),  # past the rounds, whose image waits in `patched`
    "deblur-pilot": (deblur, {"pilot": pilot}),
    "deblur-colour-set": (with_a_set, {}),
    "stars-rounds": (deblur, {}),
    "stars-finished": (deblur, {}),
    "denoise-variation": (denoise, {"prior": "variation"}),
    "denoise-finished": (denoise, {}),
    "inpaint-finished": (inpaint, {}),
    "ct-variation": (ct, {"center": 15.5}),  # preconditioned, with an outlier left out
    "ct-rounds": (ct, {"prior": "patches"}),
    "mri-variation": (mri, {"prior": "variation"}),
    "mri-before-rounds": (mri, {}),
    "mri-rounds": (mri, {}),
    # Folders. In the first three, some pieces are finished, one is under way, and the last are not begun.
    "tiles": (deblur, {}),
    "slabs": (ct, {"center": 7.5}),
    "slices": (ct, {"center": 11.5}),
    "cone": (ct, {"center": 7.5, "cone": (32, 64)}),  # with an outlier left out
}


def load(path):
    with np.load(path) as arrays:
        return dict(arrays)


def files_of(checkpoint):
    return {path.name: load(path) for path in (checkpoint.glob("*.npz") if checkpoint.is_dir() else [checkpoint])}


class Frozen(NamedTuple):
    name: str
    given: dict
    checkpoint: Path
    reached: dict

    def run(self, checkpoint, callback):
        recipe, options = CASES[self.name]
        return recipe(**self.given, **options, checkpoint=checkpoint, callback=callback)


def unpacked(name, folder):
    with zipfile.ZipFile(FIXTURES / f"{name}.zip") as archive:
        archive.extractall(folder)
    (checkpoint,) = folder.glob("run*")
    return Frozen(name, load(folder / "given.npz"), checkpoint, load(folder / "reached.npz"))


def test_every_fixture_has_a_case():
    assert {path.stem for path in FIXTURES.glob("*.zip")} == CASES.keys()


@pytest.mark.parametrize("name", CASES)
def test_a_released_checkpoint_goes_on_from_its_state(tmp_path, name):
    frozen, steps = unpacked(name, tmp_path), []
    stored, reached = files_of(frozen.checkpoint), frozen.reached
    result = frozen.run(frozen.checkpoint, lambda at: steps.append(at.iteration))
    assert (result.status, result.ignored) == (reached["status"], reached["ignored"])
    # A run that began again would reach this image too, but by more steps.
    assert (steps, result.iterations) == (reached["steps"].tolist(), reached["iterations"])
    assert (result.x.shape, result.x.dtype) == (reached["x"].shape, reached["x"].dtype)
    assert np.linalg.norm(result.x - reached["x"]) <= TIGHTER.get(name, TOLERANCE) * np.linalg.norm(reached["x"])

    # The result of several pieces has the history of only one, so theirs are read from their files.
    histories = {file: own["history"] for file, own in files_of(frozen.checkpoint).items() if "history" in own}
    assert sorted(histories) == reached["files"].tolist()
    if len(histories) == 1:
        histories = dict.fromkeys(histories, np.column_stack(result.history))
    for file in histories.keys() & stored.keys():
        before = stored[file]["history"]
        np.testing.assert_array_equal(histories[file][: len(before)], before)


@pytest.mark.parametrize("name", ["deblur-variation", "ct-variation", "deblur-rounds", "cone"])
def test_a_run_under_way_stores_the_entries_that_the_release_did(tmp_path, name):
    """The states are a plain one, a preconditioned one, that of the rounds, and one that is split among files."""

    def entries(checkpoint):
        return {
            frozenset((key, array.shape if key.startswith("state") else None) for key, array in arrays.items())
            - {("revision", None)}
            for arrays in files_of(checkpoint).values()
        }

    frozen = unpacked(name, tmp_path)
    today = tmp_path / f"today{frozen.checkpoint.suffix}"
    written = today / "volume.npz" if name == "cone" else today
    assert frozen.run(today, lambda at: written.exists()).status == "stopped"  # the first save is made at once
    assert entries(today) == entries(frozen.checkpoint)
