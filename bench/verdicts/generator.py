"""Seeded problems that are solvable or empty by construction, as plain NumPy data.

Every member holds a planted point. An empty problem then gets members that cannot hold with the others, by a gap
of at least a hundred times what the documented tolerance allows at the planted point.
"""

from typing import Any, NamedTuple

import numpy as np

#: The name of a class in `feasibly.sets`, and its arguments.
Member = tuple[str, dict[str, Any]]

LINEAR = ("Slabs", "Halfspaces", "Hyperplanes", "Affine", "Box", "KnownValues")
OTHERS = (
    *("Ball", "Balls", "L1Ball", "L21Ball", "NuclearBall", "Simplex", "SecondOrderCone", "PositiveSemidefinite"),
    *("KnownFourier", "TotalVariationBall", "Preimage", "LevelSet", "Projection", "DoseVolume"),
)
_MATRICES = ("L21Ball", "NuclearBall", "PositiveSemidefinite")
_NORMS = {
    "Ball": np.linalg.norm,
    "L1Ball": lambda v: np.abs(v).sum(),
    "L21Ball": lambda v: np.linalg.norm(v, axis=0).sum(),
    "NuclearBall": lambda v: np.linalg.norm(v, "nuc"),
}


class Trial(NamedTuple):
    members: list[Member]
    x0: np.ndarray
    planted: np.ndarray
    empty: bool
    traits: tuple[str, ...]


def variation(x: np.ndarray) -> float:
    steps = [np.diff(x, axis=axis, append=np.take(x, [-1], axis)) for axis in range(x.ndim)]
    return np.sqrt(np.sum(np.square(steps), axis=0)).sum()


class _Builder:
    def __init__(self, seed: int) -> None:
        random = self.random = np.random.default_rng(seed)
        self.dtype = np.dtype("df"[seed % 2])
        self.other = None if random.random() < 0.45 else str(random.choice(OTHERS))
        side = int(random.integers(2, 5))
        self.shape = (side, side) if self.other in _MATRICES else (int(random.integers(2, 13)),)
        self.size = int(np.prod(self.shape))
        odds = {"column scales": 0.5, "row scales": 0.5, "offset": 0.25, "far start": 0.25, "nearly parallel": 0.2}
        self.traits = tuple(trait for trait, chance in odds.items() if random.random() < chance)
        self.units = self.scales("column scales", self.size).reshape(self.shape) * 2.0 ** random.integers(-6, 7)
        self.gap = 10 ** random.uniform(-2, 0)
        most = 1.3 if self.dtype == "f" else 9
        offset = self.gap * 10 ** random.uniform(most / 2, most) if "offset" in self.traits else 0
        self.z = self.planted(offset)

    def scales(self, trait: str, count: int) -> np.ndarray:
        """From 1e-8 to 1e8 at the widest. Powers of two keep rows that depend on each other exactly so."""
        widest = self.random.choice([7, 14, 27]) if trait in self.traits else 0
        return 2.0 ** self.random.integers(-widest, widest + 1, count)

    def rounded(self, value: Any, towards: float = 0) -> np.ndarray:
        near = np.asarray(value).astype(self.dtype)
        return (
            np.where(np.isinf(near), near, np.nextafter(near, self.dtype.type(towards * np.inf))) if towards else near
        )

    def planted(self, offset: float) -> np.ndarray:
        random = self.random
        z = random.normal(size=self.shape) + offset
        z *= random.random(self.shape) > random.choice([0, 0, 0.3, 1], p=[0.4, 0.3, 0.25, 0.05])
        if self.other == "PositiveSemidefinite":
            roots = np.sqrt(np.diag(self.units))
            self.units, z = np.outer(roots, roots), (z @ z.T + 0.01 * np.diag(np.diag(z @ z.T))) / (1 + offset)
        z = self.units * (np.abs(z) if self.other == "Simplex" else z)
        if self.other == "SecondOrderCone":
            z[-1], self.units[-1] = np.linalg.norm(z[:-1]) * random.choice([1.00001, 2]), self.units.max()
        return self.rounded(z).astype(float)

    def matrix(self, rows: int, whole: bool = False) -> np.ndarray:
        """Rows that are of size 1 in the unknowns' own units."""
        random, shape = self.random, (rows, self.size)
        A = (
            random.integers(-9, 10, shape).astype(float)
            if whole or random.random() < 0.3
            else random.normal(size=shape)
        )
        A *= random.random(shape) < random.choice([0.3, 1])
        A[np.arange(rows), random.integers(self.size, size=rows)] += 10
        if "nearly parallel" in self.traits:
            A = A[0] + A * 2.0 ** -random.integers(4, 10 if self.dtype == "f" else 30)
        return A / 8

    def rows(self, kind: str, A: np.ndarray, below: Any, above: Any) -> Member:
        """Bounds that lie so far from the planted point's values."""
        factors = self.scales("row scales", len(A))
        A = self.rounded(A * factors[:, None] / self.units.ravel())
        values = A.astype(np.longdouble) @ self.z.ravel()
        lower, upper = self.rounded(values - below * factors, -1), self.rounded(values + above * factors, 1)
        bounds = {"Slabs": {"lower": lower, "upper": upper}, "Halfspaces": {"upper": upper}}
        arguments = {"A": A, **bounds.get(kind, {"b": self.rounded(values)})}
        return kind, {**arguments, "sparse": self.random.random() < 0.4}

    def widths(self, shape: Any, unbounded: float = 0.0) -> np.ndarray:
        widths = self.random.random(shape) * 10 ** self.random.uniform(-3, 0.5) * (self.random.random(shape) < 0.8)
        return np.where(self.random.random(shape) < unbounded, np.inf, widths)

    def box(self, unbounded: float) -> dict[str, np.ndarray]:
        ends = (self.z + sign * self.widths(self.shape, unbounded) * self.units for sign in (-1, 1))
        return dict(zip(("lower", "upper"), map(self.rounded, ends), strict=True))

    def holding(self, kind: str) -> Member:
        """A member that holds the planted point."""
        random, z, slack = self.random, self.z, 1 + 10 ** self.random.uniform(-4, 0)
        count = int(random.integers(1, (2 if kind in ("Hyperplanes", "Affine") else 3) * self.size))
        center = self.rounded(z + self.units * random.normal(size=self.shape))
        mask = random.random(self.shape) < 0.4
        if kind in LINEAR[:4]:
            return self.rows(kind, self.matrix(count), self.widths(count, 0.3), self.widths(count))
        if kind in ("Box", "Projection"):
            return kind, self.box(random.choice([0, 0.5]))
        if kind in _NORMS:
            return kind, {"radius": self.rounded(_NORMS[kind](z - center) * slack, 1), "center": center}
        if kind == "Balls":
            centers = self.rounded(z + self.units * random.normal(size=(count, self.size)))
            return kind, {"centers": centers, "radii": self.rounded(np.linalg.norm(z - centers, axis=1) * slack, 1)}
        if kind == "Preimage":
            A = self.rounded(self.matrix(count) / self.units * self.scales("row scales", 1))
            center = self.rounded(A @ (z + self.units * random.normal(size=self.shape)))
            radius = self.rounded(np.linalg.norm(A.astype(np.longdouble) @ z - center) * slack, 1)
            return kind, {"A": A, "radius": radius, "center": center}
        if kind == "LevelSet":
            level = self.rounded(np.sum(((z - center) / self.units) ** 2) * slack, 1)
            return kind, {"center": center, "units": self.rounded(self.units), "level": level}
        if kind == "DoseVolume":
            upper = z + np.where(mask, -1, self.widths(self.shape)) * self.units
            return kind, {"lower": None, "upper": self.rounded(upper), "share": (mask.sum() + 0.1) / (self.size + 0.2)}
        return kind, {
            "KnownValues": lambda: {"mask": mask, "values": self.rounded(z)},
            "KnownFourier": lambda: {"mask": mask, "values": np.fft.fft(z, norm="ortho")},
            "Simplex": lambda: {"total": z.sum()},
            "TotalVariationBall": lambda: {"radius": self.rounded(variation(z) * slack, 1)},
            "SecondOrderCone": dict,
            "PositiveSemidefinite": dict,
        }[kind]()

    def contradiction(self) -> list[Member]:
        """Rows with a positive sum that is exactly 0 <= -gap, dealt out to one or two families."""
        random = self.random
        count = int(random.integers(1, self.size + 1))
        A, y = self.matrix(count, whole=True), random.integers(1, 4, count)
        A = np.vstack([A, -y @ A])
        if not A[-1].any():
            A = np.vstack([A[0], -A[0]])
        shortfall = self.gap * np.abs(A).sum() * 3
        kind = "Hyperplanes" if random.random() < 0.2 else "Halfspaces"
        return [self.rows(kind, A[:-1], 0, 0), self.rows("Halfspaces", A[-1:], 0, -shortfall)]

    def beyond(self, member: Member) -> list[Member]:
        """A half-space that the member does not reach."""
        (kind, data), z, random = member, self.z.ravel(), self.random
        entry = int(random.integers(self.size))
        normal = np.eye(self.size)[entry]
        if kind in _NORMS:
            most = data["center"].ravel()[entry] + float(data["radius"])
        elif kind == "Balls":
            most = data["centers"][0, entry] + float(data["radii"][0])
        elif kind == "LevelSet":
            most = data["center"][entry] + data["units"][entry] * float(data["level"]) ** 0.5
        elif kind == "Simplex":
            normal, most = np.ones(self.size), data["total"]
        elif kind in ("SecondOrderCone", "PositiveSemidefinite"):
            normal, most = -np.eye(self.size)[-1], 0.0
        elif kind == "TotalVariationBall":
            normal, most = np.eye(self.size)[0] - np.eye(self.size)[-1], float(data["radius"])
        elif kind == "Preimage":
            normal, most = data["A"][0].astype(float), data["center"][0] + float(data["radius"])
        elif kind == "KnownFourier" and data["mask"][0]:
            normal, most = np.ones(self.size), z.sum()
        elif kind in ("Box", "Projection") and np.isfinite(data["upper"].ravel()[entry]):
            most = float(data["upper"].ravel()[entry])
        else:
            return self.contradiction()
        # Most of these sets mix their entries, so the gap is held against the largest.
        scale = np.abs(normal) @ self.units.ravel() if kind in ("Box", "Preimage") else self.units.max() * self.size
        factor = self.scales("row scales", 1)
        upper = self.rounded(-(most + 3 * self.gap * scale) * factor, -1)
        return [("Halfspaces", {"A": self.rounded(-normal[None] * factor), "upper": upper, "sparse": False})]


def trial(seed: int) -> Trial:
    build = _Builder(seed)
    random = build.random
    kinds = [*random.choice(LINEAR, int(random.integers(build.other is None, 3))), *filter(None, [build.other])]
    members = [build.holding(str(kind)) for kind in kinds]
    empty = bool(random.random() < 0.5)
    if empty:
        members += build.beyond(members[-1]) if random.random() < 0.7 else build.contradiction()
    x0 = random.normal(size=build.shape) * build.units * (random.random() < 0.6)
    if "far start" in build.traits:
        x0 = (x0 + random.choice([0, 1e3]) * build.units) * 10 ** random.uniform(1, 4 if build.dtype == "f" else 12)
    order = random.permutation(len(members))
    return Trial(
        [members[k] for k in order], build.rounded(x0), build.z, empty, (*build.traits, build.other or "linear")
    )
