"""Which scenes of a film must a test audience see?

A few viewers watch everything while their skin conductance is recorded. Their responses choose
the scenes; new viewers watch only those, and the rest of their response is filled in.

    python examples/biometric.py                  # a synthetic audience
    python examples/biometric.py recording.npz    # key A: viewers x time, 4 samples a second
"""

import argparse

import numpy as np
from scipy.signal import lfilter

import blockcur_dask as bc

SAMPLES_PER_MINUTE = 4 * 60
SCENE = SAMPLES_PER_MINUTE // 2


def synthetic_audience(rng: np.random.Generator) -> np.ndarray:
    """30 viewers of a 40-minute film whose five kinds of event move each viewer differently."""
    samples = 40 * SAMPLES_PER_MINUTE
    events = (rng.random((5, samples)) < 0.002) * rng.exponential(size=(5, samples))
    responses = rng.gamma(0.7, size=(30, 5)) @ events + 0.01 * rng.normal(size=(30, samples))
    return lfilter([1], [1, -0.97], responses)  # Conductance falls back slowly after each rise.


def clock(sample: int) -> str:
    minutes, seconds = divmod(sample * 60 // SAMPLES_PER_MINUTE, 60)
    return f"{minutes}:{seconds:02}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recording", nargs="?")
    parser.add_argument("--scenes", type=int, default=7, help="how many 30-second scenes")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    if options.recording is None:
        print("SYNTHETIC stand-in: these viewers are simulated, and easier than real ones.")
        A = synthetic_audience(rng)
    else:
        A = np.load(options.recording)["A"]
    pilot, audience = np.split(rng.permutation(A), [2 * len(A) // 3])
    samples = A.shape[1]

    cur = bc.decompose(pilot, n_rows=len(pilot), n_blocks=options.scenes, block_size=SCENE, seed=0)
    print(f"{len(pilot)} viewers watch all {samples / SAMPLES_PER_MINUTE:.0f} minutes.")
    print("Their responses choose these scenes:")
    for scene in cur.blocks:
        print(f"  {clock(scene * SCENE):>5} to {clock(min(samples, (scene + 1) * SCENE))}")

    completed = np.asarray(cur.complete(audience[:, cur.columns]))
    unseen = np.setdiff1d(np.arange(samples), cur.columns)
    print(
        f"{len(audience)} new viewers watch only those {len(cur.columns) / SAMPLES_PER_MINUTE:.1f} "
        f"minutes, which saves {len(audience) * len(unseen) / SAMPLES_PER_MINUTE:.0f} in all."
    )
    print("Relative error over the minutes that they did not see:")
    truth = audience[:, unseen]
    lines = [np.interp(range(samples), cur.columns, seen) for seen in audience[:, cur.columns]]
    guesses = {
        f"Block CUR (it expected {cur.completion_error:.2f})": completed,
        "interpolating between the same scenes": np.array(lines),
        "the first viewers' mean": pilot.mean(0, keepdims=True),
    }
    for name, guess in guesses.items():
        print(f"  {np.linalg.norm(truth - guess[:, unseen]) / np.linalg.norm(truth):.2f}  {name}")


if __name__ == "__main__":
    main()
