"""Deblurring by least squares in a ball, with the radius chosen from the noise level.

The data are d = Bx + e, where B blurs the picture x, and each entry of the noise e has a known standard deviation. No
fit should leave a residual much shorter than |e|. So the radius is the one at which |Bx - d| just exceeds that, which
is the discrepancy principle (Morozov, 1966). `python deblur.py picture.png` also draws the result, with matplotlib.
"""

import sys

import ballqp
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

Vector = NDArray[np.float64]

SIDE = 128
# The width of the blur in pixels, and the standard deviation of the noise in a picture whose white is 1.
WIDTH, NOISE = 2.0, 0.005
# The residual is to be this many times the expected |e|, since the noise at hand may be longer than expected.
SAFETY = 1.02


def sharp() -> Vector:
    """Rings that narrow from the centre outwards."""
    x, y = np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2)
    square = x * x + y * y
    return np.asarray((np.cos(40 * square) > 0) & (square < 0.86), dtype=float).ravel()


def blur(x: Vector) -> Vector:
    """Bx. With black beyond the edges B is symmetric, so this is the product with its transpose too."""
    return np.asarray(gaussian_filter(x.reshape(SIDE, SIDE), WIDTH, mode="constant")).ravel()


def observed() -> Vector:
    """The blurred picture, with noise."""
    return blur(sharp()) + NOISE * np.random.default_rng(0).standard_normal(SIDE * SIDE)


def restore(data: Vector, noise_length: float) -> tuple[ballqp.Step, float]:
    """The step whose residual has this length, to 0.1%, and its radius.

    The least value f(r) falls with the radius r, at the slope -multiplier*r, and is convex. So Newton's method on
    f(r) = noise_length^2/2 rises to the root from any radius that is too small. All steps share one Krylov space.
    """
    model = ballqp.TrustRegion.least_squares((blur, blur), data)
    wanted, radius = noise_length**2 / 2, 0.5 * float(np.linalg.norm(data))
    while True:
        step = model.step(radius)
        if step.objective <= 1.002 * wanted or not step.on_boundary:
            return step, radius
        radius += (step.objective - wanted) / (step.multiplier * radius)


def draw(pictures: dict[str, Vector], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, len(pictures), figsize=(2.2 * len(pictures), 2.5), layout="constrained")
    for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
        panel.imshow(picture.reshape(SIDE, SIDE), cmap="gray", vmin=0, vmax=1)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    figure.savefig(path, metadata={"Software": None} if path.endswith(".png") else None)


if __name__ == "__main__":
    truth, data = sharp(), observed()
    step, radius = restore(data, SAFETY * NOISE * SIDE)
    errors = [np.linalg.norm(picture - truth) / np.linalg.norm(truth) for picture in (data, step.x)]
    print(f"The radius is {radius:.1f}. The error falls from {errors[0]:.0%} to {errors[1]:.0%}.")
    if len(sys.argv) > 1:
        too_loose = ballqp.lstsq((blur, blur), data, balls=[(None, 1.5 * radius)]).x
        assert too_loose is not None
        draw({"sharp": truth, "data": data, "restored": step.x, "1.5 times the radius": too_loose}, sys.argv[1])
