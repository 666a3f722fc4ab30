"""RTK and mbirjax in the geometry of `ConeBeam`, for cubes whose voxels are as wide as a pixel at the axis."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from bench.harness import timed

MAGNIFICATION = 2.0


class Rtk:
    """Joseph's projector, and the back-projection by voxels, which is RTK's quickest though not the adjoint."""

    def __init__(self, size: int, angles: np.ndarray, source: float, offsets: Any = (0, 0), roll: float = 0) -> None:
        import itk
        from itk import RTK

        self.itk, self.rtk, self.shape, self.size, self.offsets = itk, RTK, (len(angles), size, size), size, offsets
        self.geometry, self.kind = RTK.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
        for angle in np.degrees(angles).tolist():
            self.geometry.AddProjection(source, MAGNIFICATION * source, angle, 0, 0, 0, float(np.degrees(roll)))

    def _image(self, array: np.ndarray, spacing: float, offsets: Any) -> Any:
        image, middle = self.itk.image_from_array(np.ascontiguousarray(array)), (self.size - 1) / 2
        image.SetSpacing([spacing, spacing, 1.0])
        image.SetOrigin([-(middle + offsets[1]) * spacing, -(middle + offsets[0]) * spacing, -middle])
        return image

    def _run(self, step: Any, *images: Any) -> np.ndarray:
        step = step[self.kind, self.kind].New(Geometry=self.geometry)
        for index, image in enumerate(images):
            step.SetInput(index, image)
        step.Update()
        return self.itk.array_from_image(step.GetOutput())

    def forward(self, x: np.ndarray) -> np.ndarray:
        blank = self._image(np.zeros(self.shape, "f"), MAGNIFICATION, self.offsets)
        return self._run(self.rtk.JosephForwardProjectionImageFilter, blank, self._image(x.swapaxes(0, 1), 1, (0, 0)))

    def pair(self, x: np.ndarray) -> np.ndarray:
        views = self._image(self.forward(x), MAGNIFICATION, self.offsets)
        return self._run(self.rtk.BackProjectionImageFilter, self._image(0 * x, 1, (0, 0)), views)


class Mbirjax:
    def __init__(self, size: int, angles: np.ndarray, source: float) -> None:
        # With its default of a device for each core, a reconstruction on two cores hangs. One device uses them all.
        os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")
        import mbirjax

        self.model = mbirjax.ConeBeamModel((len(angles), size, size), angles, MAGNIFICATION * source, source)
        self.model.set_params(delta_det_channel=MAGNIFICATION, delta_det_row=MAGNIFICATION, verbose=0)
        self.model.set_params(recon_shape=(size,) * 3, delta_voxel=1.0)

    @staticmethod
    def timed(work: Callable[[], Any]) -> tuple[Any, float]:
        """One call takes minutes, so it is made once, and what JAX spent on compiling is taken off."""
        from jax import monitoring

        spans: list[tuple[float, float]] = []
        monitoring.register_event_time_span_listener(
            lambda name, start, end, **_: spans.append((start, end)) if "/compile/" in name else None
        )
        (answer, seconds), covered = timed(work), 0.0
        for start, end in sorted(spans):  # they nest
            seconds, covered = seconds - max(end - max(start, covered), 0), max(covered, end)
        return answer, seconds

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.forward_project(x.transpose(1, 2, 0)))

    def pair(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.back_project(self.forward(x))).transpose(2, 0, 1)

    def volume(self, y: np.ndarray, *, iterating: bool = True) -> np.ndarray:
        x = self.model.recon(y, print_logs=False, logfile_path=None)[0] if iterating else self.model.fdk_recon(y)
        return np.asarray(x).transpose(2, 0, 1)
