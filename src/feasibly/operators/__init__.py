"""Linear maps with exact adjoints. Each has ``op @ x``, ``op.H @ y`` and ``op @ other_op``."""

from feasibly.operators.cone import ConeBeam
from feasibly.operators.convolution import Convolution
from feasibly.operators.fourier import Fourier
from feasibly.operators.gradient import Gradient
from feasibly.operators.linear_map import LinearMap
from feasibly.operators.multiply import Mask, Multiply
from feasibly.operators.xray import XRay

__all__ = ["ConeBeam", "Convolution", "Fourier", "Gradient", "LinearMap", "Mask", "Multiply", "XRay"]
