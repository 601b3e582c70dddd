"""Which of a site's clusters a job is on. Job numbers mean something only within one cluster.

Every choice of a cluster is written into the job's batch script, which stays in the sweep's folder.
So a job is looked for where it was sent, whatever the config and the environment say by then.
"""

import os
import re

from noisyagg_cli.batch.plan import Plan
from noisyagg_cli.batch.slurm.ledger import slurm_folder

# The cluster that Slurm's commands reach when none is named.
LOCAL = ""
# sbatch takes both spellings.
OPTIONS = ("clusters", "cluster")
_VARIABLES = ("SLURM_CLUSTERS", "SBATCH_CLUSTERS")


def chosen_clusters(plan: Plan) -> list[str]:
    """The clusters among which sbatch is to choose: the config's, or else the environment's."""
    choices = [*map(plan.section.slurm.options.get, OPTIONS), *map(os.environ.get, _VARIABLES)]
    return _names(next((choice for choice in choices if isinstance(choice, str) and choice), ""))


def clusters_of(plan: Plan, number: str) -> list[str]:
    """The clusters on which the job, or the job array, with this number may be."""
    script = slurm_folder(plan) / f"{number}_submission.sh"
    try:
        text = script.read_text(errors="replace")
    except OSError:
        return [LOCAL, *chosen_clusters(plan)]
    if line := re.search(r"^#SBATCH --clusters?=(.+)", text, re.MULTILINE):
        return _names(line[1])
    # Versions up to 0.2 left a choice that was made in the environment out of the script.
    return [LOCAL, *_names(",".join(os.environ.get(name, "") for name in _VARIABLES))]


def _names(text: str) -> list[str]:
    return re.findall(r"[\w.-]+", text)
