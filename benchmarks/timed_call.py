"""`python timed_call.py CONFIG [LIMIT]` prints the CPU time and outcome of a warm `solve-pde`.

It takes whichever noisyagg is on the path, so that versions can be compared. The output is
JSON. SIGPROF ends the process once the call has used LIMIT seconds.
"""

import json
import signal
import sys
import time
import warnings

from noisyagg_cli import load_config, run_experiment


def main(path: str, limit: float = 0.0) -> None:
    warnings.simplefilter("ignore")
    end = load_config(path).settings.time.end
    brief = {"grid.points": 32, "time": {"end": end / 1000, "save_every": end / 1000}}
    run_experiment("solve-pde", load_config(path, brief), output=False)
    signal.setitimer(signal.ITIMER_PROF, limit)
    began = time.process_time()
    result = run_experiment("solve-pde", path, output=False)
    seconds = time.process_time() - began
    signal.setitimer(signal.ITIMER_PROF, 0)
    estimate = result.summary["error_estimate"]
    outcome = {"seconds": seconds, "estimate": estimate, "warnings": result.warnings}
    if result.grid.dimension == 1:
        outcome |= {"density": result["density"][1:].tolist(), "x": result["x"].tolist()}
    print(json.dumps(outcome))


if __name__ == "__main__":
    main(sys.argv[1], *map(float, sys.argv[2:]))
