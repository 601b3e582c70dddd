"""The groups of benchmarks. Each is the function of that name in a module, and fills a `Report`."""

# The sections of the report, each with its groups and their modules.
SECTIONS = {
    "Whole calls from Python": {
        "rings": "call_rows",
        "adhesion": "call_rows",
        "call1d": "call_rows",
        "call2d": "call_rows",
        "rotors": "particle_call_rows",
        "images": "particle_call_rows",
    },
    "Whole processes": {
        "startup": "command_rows",
        "sweep": "command_rows",
        "equilibria": "command_rows",
    },
    "Time to a given error": {
        "polynomials": "accuracy_rows",
        "release": "accuracy_rows",
        "auto": "accuracy_rows",
    },
    "Crowding and sharp fronts": {"saturation": "crowding_rows", "fronts": "crowding_rows"},
    "The cost of the error estimate": {"estimate": "accuracy_rows"},
    "The PDE solver against its peers": {
        "hk1d": "pde_rows",
        "hk2d": "pde_rows",
        "species": "pde_rows",
        "merging": "pde_rows",
    },
    "Particles": {
        "formulas": "formula_rows",
        "line": "particle_rows",
        "mesh": "particle_rows",
        "plane": "particle_rows",
        "compiling": "formula_rows",
    },
    "Memory and growth": {"memory": "scaling", "growth": "scaling"},
}
MODULES = {group: module for groups in SECTIONS.values() for group, module in groups.items()}

# These run last, since the thread pools of KeOps and JAX go on spinning after their work is done.
_LAST = ("plane", "call1d", "hk1d", "call2d", "hk2d", "species", "merging")
RUNNING_ORDER = (*(group for group in MODULES if group not in _LAST), *_LAST)
