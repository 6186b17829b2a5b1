"""Each built-in noise model, against the plain Gaussian path and against batched NumPy."""

from array_peers import numpy_chips
from kernel import peer
from timing import Race, ours, problem, row

from xbarmc.simulator import Hardware, noise

SIZE = 256
_PCM = noise.preset("pcm-nandakumar")
_TABLE = noise.Table([0, 20e-6, 100e-6], sigma=[0.5e-6, 3e-6, 1e-6], bias=[1e-6, -2e-6, 3e-6])

CLIPPED = "clipped, state-dependent (a preset)"
MODELS = {
    CLIPPED: Hardware(noise=_PCM),
    "table with bias, clipped to range": Hardware(noise=noise.Gaussian(_TABLE), clip="range"),
    "uniform": Hardware(noise=noise.Uniform(0.5e-6)),
    "Laplace": Hardware(noise=noise.Laplace(0.5e-6)),
    "Student-t": Hardware(noise=noise.StudentT(0.5e-6)),
    "log-normal": Hardware(noise=noise.LogNormal(noise.Proportional(0.05))),
    "16 levels": Hardware(levels=16),
    "stuck devices": Hardware(stuck=noise.Stuck(low=0.01, high=0.01)),
    "drift": Hardware(drift=noise.Drift(3600, nu=0.05, nu_sigma=0.02, compensate=True)),
    "read noise": Hardware(read_noise=noise.ReadNoise(relative=0.02)),
    "TIA noise": Hardware(tia_noise=1e-3),
    "phase change, drift and reads": Hardware(
        noise=_PCM, drift=noise.Drift(86_400), read_noise=noise.PcmReadNoise()
    ),
}


def run(quick: bool = False) -> list[dict]:
    rounds, trials = (3, 512) if quick else (7, 2048)
    rows = []
    for name, hardware in MODELS.items():
        design, inputs = problem("baseline", SIZE, hardware)
        contenders = {
            "plain": ours(*problem("baseline", SIZE), trials),
            "model": ours(design, inputs, trials),
            "NumPy": peer(numpy_chips, design, inputs, trials * design.devices / 40),
        }
        race = Race(contenders, rounds)
        target = "≤ 1.5" if name == CLIPPED else None
        rows.append(
            row(name, "time over the plain Gaussian's", race.ratio("model", "plain"), target)
        )
        rows.append(row(name, "× NumPy", race.ratio("NumPy", "model"), "≥ 4"))
    return rows
