"""Factorise a matrix that lives on a Dask cluster once, then solve after one update at a time.

A, U and b stay in row chunks on the workers. The client holds only the n×n factor, V and x.
"""

import argparse
import sys
from contextlib import ExitStack
from time import perf_counter

import numpy as np

from woodbury_iter import factorize, lstsq

try:
    import dask.array as da
    from distributed import Client, LocalCluster, wait
    from tqdm import trange
except ImportError as error:
    if not {"-h", "--help"} & set(sys.argv):  # the help needs no extra
        sys.exit(
            f'{error}. This example needs the extras "dask" and "examples": '
            'pip install ".[dask,examples]"'
        )


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def solve_updates(m: int, n: int, r: int, chunk: int, updates: int, persist: bool) -> None:
    rng, remote_rng = np.random.default_rng(0), da.random.default_rng(0)
    # Any row-chunked array will do here, such as one from da.from_zarr.
    A = remote_rng.standard_normal((m, n), chunks=(chunk, n))
    if persist:  # otherwise each pass makes the chunks again, and few are in memory at a time
        A = A.persist()
        wait(A)
    print(f"A: {m}x{n}, {A.nbytes / 1e6:.0f} MB in {A.numblocks[0]} chunks")

    start = perf_counter()
    solver = factorize(A)
    print(f"backend: {solver}")
    print(f"factorize once: {perf_counter() - start:.2f} s")

    seconds, errors = [], []
    for _ in trange(updates, desc="updates", leave=False, disable=None):
        U = remote_rng.standard_normal((m, r), chunks=(chunk, r))
        V, x = rng.standard_normal((n, r)) / np.sqrt(n), rng.standard_normal(n)
        U, b = U.persist(), (A @ x + U @ (V.T @ x)).persist()  # so the answer is known to be x
        wait([U, b])

        start = perf_counter()
        solution = lstsq(solver, b, U, V)
        seconds.append(perf_counter() - start)
        errors.append(np.linalg.norm(solution.x - x) / np.linalg.norm(x))
    print(f"update of rank {r} + solve: {np.median(seconds):.2f} s (median of {updates})")
    print(f"largest relative error: {max(errors):.1e}")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0], formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--scheduler", help="address of a cluster that has woodbury-iter installed")
    parser.add_argument("--workers", type=positive, default=2, help="of the local cluster")
    parser.add_argument("--rows", type=positive, default=400_000, help="rows of A")
    parser.add_argument("--columns", type=positive, default=100, help="columns of A")
    parser.add_argument("--chunk", type=positive, default=50_000, help="rows in a chunk")
    parser.add_argument("--rank", type=positive, default=5, help="rank of each update")
    parser.add_argument("--updates", type=positive, default=5, help="number of updates")
    parser.add_argument("--persist", action="store_true", help="keep A in the workers' memory")
    args = parser.parse_args(argv)
    if args.rows < args.columns:
        parser.error("--rows must be at least --columns")

    with ExitStack() as stack:
        cluster = args.scheduler or stack.enter_context(
            LocalCluster(
                n_workers=args.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                # The scheduler serves HTTP even without a dashboard: keep that on loopback too.
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            )
        )
        try:
            client = stack.enter_context(Client(cluster))
        except (OSError, ValueError) as error:
            sys.exit(f"cannot connect to the scheduler at {cluster}: {error}")
        print(f"workers: {len(client.nthreads())}, scheduler at {client.scheduler.address}")
        solve_updates(args.rows, args.columns, args.rank, args.chunk, args.updates, args.persist)


if __name__ == "__main__":
    main()
