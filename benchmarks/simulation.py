"""The runner on Chao, Swanson and Woutersen's design, with all seven estimators.

The peer is a plain loop. Workers are started before the clock is.
"""

import warnings

from threadpoolctl import threadpool_limits

from benchmarks.harness import case
from ivtools import IVWarning
from ivtools.simulation import STUDIES, designs, generator, run

DESIGN = designs.Panel(r2=0.1)
ESTIMATORS = STUDIES["chao_tables"].methods["estimators"]
REPLICATIONS = 600
TITLE = f"Simulation, {REPLICATIONS} replications of seven estimators"


def _runner(n_jobs):
    def work(replications=REPLICATIONS):
        settings = {"beta0": 0, "seed": 0, "n_jobs": n_jobs, "progress": False}
        results = run(DESIGN, estimators=ESTIMATORS, replications=replications, **settings)
        return results.groupby("method")["estimate"].sum()[ESTIMATORS].tolist()

    warnings.simplefilter("ignore", IVWarning)
    work(40)
    return work


@case(f"{TITLE}: a plain loop")
def simulation_loop():
    def work():
        totals = [0.0] * len(ESTIMATORS)
        for replication in range(REPLICATIONS):
            model = DESIGN(generator(0, replication))
            for position, estimator in enumerate(ESTIMATORS):
                totals[position] += model.fit(estimator).params.iloc[0]
        return totals

    warnings.simplefilter("ignore", IVWarning)
    threadpool_limits(1)
    return work


@case(f"{TITLE}: one worker", seconds=0.1 * REPLICATIONS, versus="simulation_loop", agrees=1e-9)
def simulation_one_worker():
    return _runner(1)


@case(f"{TITLE}: two workers", versus="simulation_one_worker", ratio=1 / 1.7, agrees=1e-12)
def simulation_two_workers():
    return _runner(2)
