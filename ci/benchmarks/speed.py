"""The standard workloads beside the peers, each through its public API and in a process of its own."""

import tempfile

import numpy as np

from ci.benchmarks.common import MODEL, apart, centres, points, released, run_cases, square, timed, uniform

SIZES = {"L": (10_000, 1000), "S": (500_000, 316), "G": (1000, 200), "T": (1000, 200), "T-gaps": (1000, 200)}
PEERS = {"L": ["boitata", "krigekit"], "S": ["boitata", "krigekit"], "G": ["pykrige"]}
STEPS, PEER_STEPS = 365, 8  # A peer takes one step at a time, so its time for a few is scaled up.
AZIMUTHS = [0, 45, 90, 135]


def problem(workload):
    count, side = SIZES[workload]
    places, values = uniform(count, STEPS if workload[0] == "T" else None)
    if workload == "T-gaps":
        values[np.random.default_rng(1).random(values.shape) < 0.05] = np.nan
    return places, values, square(side)


def xkrig_run(workload):
    if workload == "V":
        samples = points(*uniform(20_000))
        return lambda: samples.krig.variogram(15, max_lag=450, directions=AZIMUTHS).gamma.values
    places, values, grid = problem(workload)

    def run():
        result = points(places, values).krig.predict(grid, MODEL, neighbors="all" if workload == "G" else 32).compute()
        return np.stack(
            [field.values.reshape(-1, grid.x.size**2)[:PEER_STEPS] for field in (result.z, result.z_variance)], 1
        )

    return run


def boitata_run(workload):
    import boitata

    if workload == "V":
        places, values = uniform(20_000)
        return lambda: [
            boitata.experimental_variogram(places, values, 30, 450, azimuth=azimuth).gammas for azimuth in AZIMUTHS
        ]
    places, values, grid = problem(workload)
    model, targets = boitata.Variogram([boitata.Structure("exponential", 0.9, 180)], nugget=0.1), centres(grid)

    def step(layer):
        kriging = boitata.OrdinaryKriging(model, boitata.Search(1e9, max_samples=32))
        return kriging.fit(places[~np.isnan(layer)], layer[~np.isnan(layer)]).predict(targets, return_variance=True)

    return lambda: [step(layer) for layer in np.atleast_2d(values)[:PEER_STEPS]]


def krigekit_run(workload):
    import krigekit

    places, values, grid = problem(workload)
    model, targets = {"vtype": "exp", "nugget": 0.1, "sill": 0.9, "a_major": 180}, centres(grid)
    return lambda: krigekit.ordinary_kriging(places, values, targets, model, nmax=32)


def pykrige_run(workload):
    from pykrige.ok import OrdinaryKriging

    places, values, grid = problem(workload)
    model = {"psill": 0.9, "range": 180, "nugget": 0.1}
    return lambda: OrdinaryKriging(*places.T, values, "exponential", model).execute(
        "grid", grid.x.values, grid.y.values
    )


def measure(package, workload, path):
    """xkrig's first run loads its kernels, so the best of several counts. Peers get two where they are quick."""
    work = globals()[f"{package}_run"](workload)
    seconds, result = timed(work, 5 if package == "xkrig" else 1)
    seconds = min(seconds, timed(work, 1)[0]) if seconds < 5 else seconds
    np.save(path, np.ravel(np.asarray(result, float)))
    return seconds * (STEPS / PEER_STEPS if workload[0] == "T" and package != "xkrig" else 1)


def seconds_of(workload):
    return timed(xkrig_run(workload), 7)[0]


def dgemm_rate():
    left = np.random.default_rng(0).random((3000, 3000))
    return 2 * 3000**3 / timed(lambda: left @ left)[0]


def compare(workload):
    with tempfile.TemporaryDirectory() as folder:
        ours, memory = apart(measure, "xkrig", workload, f"{folder}/ours.npy")
        print(f"{workload}: xkrig {ours:.3f} s, {memory:.0f} MB")
        for peer in PEERS.get(workload, ["boitata"]):
            seconds, memory = apart(measure, peer, workload, f"{folder}/theirs.npy")
            differences = np.abs(np.load(f"{folder}/ours.npy") - np.load(f"{folder}/theirs.npy"))
            print(
                f"    {peer} {seconds:.2f} s, {memory:.0f} MB: {seconds / ours:.1f} x; "
                f"results differ by {differences.max():.0e}"
            )
            # krigekit works in single precision, which changes the last neighbour of a few cells.
            if not (np.quantile(differences, 0.999) < 1e-4 if peer == "krigekit" else differences.max() < 1e-8):
                raise SystemExit("The results do not agree.")
    if workload in ("L", "G", "V"):
        pairs = [(released(seconds_of, workload), apart(seconds_of, workload)[0]) for _ in range(2)]
        print(f"    {np.divide(*np.min(pairs, axis=0)):.2f} times sooner than released")
    if workload == "G":
        floor = 1000**2 * 200**2 / apart(dgemm_rate)[0]
        print(f"    dgemm's rate allows {floor:.3f} s: {ours / floor:.2f} x that")


if __name__ == "__main__":
    run_cases({name: lambda name=name: compare(name) for name in ("L", "S", "G", "V", "T", "T-gaps")})
