"""Coil sensitivities from the fully sampled centre of k-space, by ESPIRiT (Uecker and others, 2014)."""

import numpy as np

_LARGEST_CENTRE = 32
_KERNEL = 6
_SUPPORT = 0.9  # the leading eigenvalue is near 1 inside the object and falls outside it


def _centre(sampled: np.ndarray) -> tuple[slice, ...]:
    """The largest fully sampled box around the middle, grown a side at a time."""
    box = [[size // 2, size // 2 + 1] for size in sampled.shape]
    for _ in range(_LARGEST_CENTRE // 2):
        for axis, size in enumerate(sampled.shape):
            for end, step in ((0, -1), (1, 1)):
                box[axis][end] += step
                if not 0 <= box[axis][end] <= size or not sampled[tuple(slice(*ends) for ends in box)].all():
                    box[axis][end] -= step
    return tuple(slice(*ends) for ends in box)


def estimate_sensitivities(kspace: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Maps of k-space's shape (coils, rows, columns), with unit norm over the coils."""
    centre = kspace[(slice(None), *_centre(sampled))].astype(np.complex128)
    coils, rows, columns = kspace.shape
    if min(centre.shape[1:]) < 6:
        raise ValueError(
            f"the fully sampled centre of k-space is only {centre.shape[1]} x {centre.shape[2]}, and coil "
            "sensitivities need 6 x 6: check that k-space is centred, or give the sensitivities"
        )
    width = min(_KERNEL, min(centre.shape[1:]) // 2)
    patches = np.lib.stride_tricks.sliding_window_view(centre, (width, width), axis=(1, 2))
    _, values, kernels = np.linalg.svd(
        patches.transpose(1, 2, 0, 3, 4).reshape(-1, coils * width**2), full_matrices=False
    )
    kernels = kernels[values > 0.02 * values[0]].reshape(-1, coils, width, width)

    # At each pixel the sensitivities are the leading eigenvector of the kernels' Gram matrix there.
    down, across = (np.exp(2j * np.pi * np.outer(np.arange(n) - n // 2, np.arange(width)) / n) for n in (rows, columns))
    maps, strengths = np.empty(kspace.shape, np.complex128), np.empty(kspace.shape[1:])
    for row in range(rows):
        responses = np.einsum("kcij,i->jck", kernels, down[row])
        responses = np.tensordot(across, responses, 1)
        powers, vectors = np.linalg.eigh(responses @ responses.conj().swapaxes(1, 2))
        maps[:, row], strengths[row] = vectors[..., -1].T, powers[:, -1] / width**2
    # An eigenvector's phase is arbitrary. Referring it to the strongest mixture of coils keeps it smooth.
    mixture = np.linalg.svd(centre.reshape(coils, -1), full_matrices=False)[0][:, 0]
    maps *= np.exp(-1j * np.angle(np.tensordot(mixture.conj(), maps, 1)))
    return (maps * (strengths > _SUPPORT)).astype(kspace.dtype)
