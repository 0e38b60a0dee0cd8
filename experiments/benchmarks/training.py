"""Training an unrolled network: against a loop written by hand, and against DeepInverse on torchkbnufft."""

import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchsar as ts
from torchsar.simulation.scenes import scattered_points, square_band

from .harness import Row, duration, median_seconds, peak_gigabytes, versus
from .peers import radians_per_pixel

STAGES, INNER, BATCH, COUPLING = 5, 5, 4, 0.5
_TOLERANCE = 2e-2  # of a peer's image against ours; a faster setting than this allows would be another network
_KBNUFFT = ((2.0, 3), (2.0, 2), (1.5, 4), (1.5, 3), (1.25, 3))  # the oversampling, and the kernel's width


class Net(nn.Module):
    """A small residual denoiser, the same for every contender, in the layout that is fastest on a CPU."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            sizes = ((2, width), (width, width), (width, 2))
            first, middle, last = (nn.Conv2d(*each, 3, padding=1, bias=False) for each in sizes)
        self.layers = nn.Sequential(first, nn.ReLU(True), middle, nn.ReLU(True), last)
        self.to(memory_format=torch.channels_last)

    def forward(self, planes: Tensor) -> Tensor:
        return planes - self.layers(planes)


def _scenes(size: int, count: int) -> tuple[ts.operators.Spotlight, ts.Geometry, ts.Grid, Tensor, Tensor]:
    geometry, grid = square_band(0.375, size), ts.Grid(size, 0.3)
    operator = ts.operators.Spotlight(geometry, grid)
    truths = torch.stack([scattered_points(size, seed) for seed in range(count)]).to(torch.complex64)
    return operator, geometry, grid, operator(truths), truths


def _modl(**settings: Any) -> ts.solvers.Solver:
    prior = ts.regularizers.LearnedProx(Net(), planes=True)
    return ts.solvers.HalfQuadratic(
        prior, coupling=COUPLING, inner_iterations=INNER, iterations=STAGES, tolerance=None, **settings
    )


def _squared_error(image: Tensor, truth: Tensor) -> Tensor:
    return ts.linalg.squared_magnitude(image - truth).mean()


def _fit_against_loop(size: int, batch: int, count: int, epochs: int) -> Row:
    operator, geometry, grid, samples, truths = _scenes(size, count)
    pairs = [(ts.PhaseHistory(each, geometry), truth) for each, truth in zip(samples, truths, strict=True)]
    method = ts.methods.Hqs(coupling=COUPLING, inner_iterations=INNER, iterations=STAGES, tolerance=None)

    def by_hand() -> None:
        solver = _modl()
        optimizer = torch.optim.Adam(solver.parameters())
        for places in (each for _ in range(epochs) for each in torch.randperm(count).split(batch)):
            optimizer.zero_grad()
            _squared_error(solver(operator, samples[places]).image, truths[places]).backward()
            optimizer.step()

    def by_fit() -> None:
        model = ts.learning.Trainable(method, prior=ts.regularizers.LearnedProx(Net(), planes=True), learn=[])
        ts.learning.fit(model, pairs, grid=grid, loss=_squared_error, epochs=epochs, batch_size=batch)

    ours, theirs = median_seconds([by_fit, by_hand], rounds=7)
    what = f"`fit`, {epochs * count // batch} steps of {batch} at {size}×{size}"
    return Row(what, duration(ours), f"{duration(theirs)}, a batched loop", f"{theirs / ours:.2f}× as fast")


class _Peer(NamedTuple):
    """The settings of torchkbnufft and of DeepInverse's data step."""

    oversampling: float
    kernel_width: int
    toeplitz: bool
    implicit: bool
    keeps_adjoint: bool = False
    """No setting of theirs: the physics remembers `Aᴴy`, which each data step asks for twice."""


def _physics(geometry: ts.Geometry, grid: ts.Grid, peer: _Peer) -> Any:
    import torchkbnufft as kb
    from deepinv.physics import LinearPhysics

    frequencies = -torch.from_numpy(radians_per_pixel(geometry, grid)).float()
    keys = {"grid_size": [round(peer.oversampling * each) for each in grid.shape], "numpoints": peer.kernel_width}
    forward, adjoint = kb.KbNufft(grid.shape, **keys), kb.KbNufftAdjoint(grid.shape, **keys)
    impulse = torch.zeros(1, 1, *grid.shape, dtype=torch.complex64)
    impulse[..., grid.shape[0] // 2, grid.shape[1] // 2] = 1
    kernel, normal = kb.calc_toeplitz_kernel(frequencies, grid.shape), kb.ToepNufft()
    gain, kernel = forward(impulse, frequencies).norm(), kernel / normal(impulse, kernel).abs().max()

    def matched(y: Tensor) -> Tensor:
        return adjoint(y, frequencies) / gain

    remembered = lru_cache(maxsize=1)(matched)

    class Physics(LinearPhysics):
        def A(self, x: Tensor, **_: Any) -> Tensor:
            return forward(x, frequencies) / gain

        def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
            return remembered(y) if peer.keeps_adjoint else matched(y)

        def A_adjoint_A(self, x: Tensor, **_: Any) -> Tensor:
            return normal(x, kernel) if peer.toeplitz else matched(self.A(x))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that so few steps make implicit gradients inexact
        return Physics(max_iter=INNER, tol=0.0, implicit_backward_solver=peer.implicit)


def _training_step(peer: _Peer | None) -> Callable[[], Tensor]:
    """Ours, or the peer's. Each call takes one step, and returns the images from before it."""
    from deepinv import optim  # by both, so that their memory compares

    operator, geometry, grid, samples, truths = _scenes(128, BATCH)
    network: nn.Module = _modl(inner_gradient="implicit") if peer is None else Net()
    if peer is not None:
        physics = _physics(geometry, grid, peer)
        samples = physics.A(truths[:, None])
        first_step = float(operator.mean_gain(samples) / operator.max_gain(samples))  # where ours starts

        def denoise(image: Tensor, sigma: Any) -> Tensor:
            return torch.complex(*network(torch.cat([image.real, image.imag], 1)).split(1, 1))

        hqs = optim.HQS(
            optim.L2(),
            optim.PnP(denoise),
            stepsize=1 / COUPLING,
            max_iter=STAGES,
            g_first=True,
            unfold=True,
            trainable_params=[],
        )
    optimizer = torch.optim.Adam(network.parameters())

    def step() -> Tensor:
        optimizer.zero_grad()
        batch = samples.clone()  # as new data would, it makes a remembered Aᴴy stale
        if peer is None:
            images = network(operator, batch).image
        else:
            images = hqs(batch, physics, init=first_step * physics.A_adjoint(batch))[:, 0]
        _squared_error(images, truths).backward()
        optimizer.step()
        return images.detach()

    return step


def take_steps(settings: tuple[Any, ...] | None) -> None:
    """For a process of its own."""
    step = _training_step(None if settings is None else _Peer(*settings))
    for _ in range(3):
        step()


def _against_deepinverse() -> Iterator[Row]:
    ours = _training_step(None)
    expected, steps = ours(), {}
    for (oversampling, width), toeplitz, implicit in product(_KBNUFFT, (False, True), (False, True)):
        step = _training_step(peer := _Peer(oversampling, width, toeplitz, implicit))
        if (step() - expected).norm() < _TOLERANCE * expected.norm():
            steps[peer] = step
    seconds = dict(zip(steps, median_seconds(list(steps.values()), rounds=1, warm_up=False), strict=True))
    plain, with_kernel = (
        min((each for each in steps if each.toeplitz == kind), key=seconds.__getitem__) for kind in (False, True)
    )
    peers = {
        "DeepInverse on torchkbnufft": plain,
        "the same with its Toeplitz kernel": with_kernel,
        "the same, rewritten to keep Aᴴy": with_kernel._replace(keeps_adjoint=True),
    }
    own_time, *times = median_seconds([ours, *map(_training_step, peers.values())], rounds=9)
    own_memory, *memories = (
        peak_gigabytes(f"from {__name__} import take_steps; take_steps({each and tuple(each)!r})")
        for each in (None, *peers.values())
    )
    for (name, peer), theirs, memory in zip(peers.items(), times, memories, strict=True):
        settings = f"{peer.oversampling}×, width {peer.kernel_width}, {'implicit' if peer.implicit else 'unrolled'}"
        yield versus(f"a training step of MoDL, {BATCH} of 128×128", own_time, f"{name} ({settings})", theirs)
        yield Row("its peak memory", f"{own_memory:.2f} GB", f"{memory:.2f} GB", f"{own_memory / memory:.2f}×")


def run() -> Iterator[Row]:
    yield _fit_against_loop(32, 16, 128, 8)
    yield _fit_against_loop(128, BATCH, 32, 4)
    yield from _against_deepinverse()
