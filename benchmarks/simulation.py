"""The runner's throughput on one and two workers, and the cost of a replication.

The design is Chao, Swanson and Woutersen's, with all seven estimators. The peer is a plain loop.
"""

import time
import warnings

from threadpoolctl import threadpool_limits

from ivtools import IVWarning
from ivtools.simulation import STUDIES, designs, generator, run

DESIGN = designs.Panel(r2=0.1)
ESTIMATORS = STUDIES["chao_tables"].methods["estimators"]
REPLICATIONS = 600


def runner(replications: int, n_jobs: int) -> None:
    settings = {"beta0": 0, "seed": 0, "progress": False}
    run(DESIGN, estimators=ESTIMATORS, replications=replications, n_jobs=n_jobs, **settings)


def plain_loop(replications: int, n_jobs: int) -> None:
    with threadpool_limits(1):
        for replication in range(replications):
            model = DESIGN(generator(0, replication))
            for estimator in ESTIMATORS:
                model.fit(estimator)


def milliseconds(work, n_jobs: int) -> float:
    work(20, n_jobs)  # starts the workers and loads the modules
    start = time.perf_counter()
    work(REPLICATIONS, n_jobs)
    return (time.perf_counter() - start) / REPLICATIONS * 1000


def main() -> None:
    warnings.simplefilter("ignore", IVWarning)
    loop, one, two = milliseconds(plain_loop, 1), milliseconds(runner, 1), milliseconds(runner, 2)
    print(f"Plain loop   {loop:6.1f} ms per replication")
    print(f"One worker   {one:6.1f} ms per replication (target: at most 100)")
    print(f"Two workers  {two:6.1f} ms per replication: {one / two:.2f} times (target: 1.7)")


if __name__ == "__main__":
    main()
