"""The pages of the reference: one for each group of names, and one for each name."""

from pathlib import Path

from .docstrings import MODULES, public_members, public_objects

# The package's own names, in the order of use. Each of its modules is a group too.
GROUPS = {
    "Models": "Diffusion ClosedForms Covariate",
    "Paths and bridges": (
        "simulate sample_bridges Bridges BridgeInfo Status plan_bridges BridgePlan hit_probability HitProbability "
        "bridge_drift barrier_probability"
    ),
    "First passage": "first_passage FirstPassage simulate_passage Trials fit_passage",
    "Large jobs": "stream_bridges Chunk save_bridges load_bridges StoredBridges",
    "Inference": (
        "fit Fit History residuals log_likelihood log_transition_density plan_likelihood LikelihoodPlan "
        "sample_posterior Posterior NormalPrior e_step m_step Expectation linear_statistics LinearStatistics"
    ),
    "Panels and tests": "fit_each Fits likelihood_ratio_test LikelihoodRatio",
    "Hidden paths": (
        "smooth forecast impute PathSample simulate_observed fit_integrated smooth_integrated simulate_integrated"
    ),
    "Files and settings": "read_series save_fit load_fit to_pandas to_arviz AccuracyWarning enable_compilation_cache",
}


def write(folder: Path) -> list[str]:
    """Write the pages, and name those of the groups. A public name in no group leaves a page that Sphinx refuses."""
    folder.mkdir()
    for name, value in public_objects().items():
        module, _, own = name.rpartition(".")
        directive = f".. auto{'class' if isinstance(value, type) else 'function'}:: {own}"
        members = "".join(
            f"\n   .. auto{'property' if isinstance(member, property) else 'method'}:: {member_name}\n"
            for member_name, member in public_members(name, value).items()
        )
        (folder / f"{_stem(name)}.rst").write_text(
            f"{_title(own)}.. currentmodule:: {module}\n\n{directive}\n{members}", encoding="utf-8"
        )
    groups = [(title, "jaxbridge", names.split()) for title, names in GROUPS.items()]
    groups += [(module.__name__, module.__name__, module.__all__) for module in MODULES[1:]]
    return [_write_group(folder, *group) for group in groups]


def _write_group(folder: Path, title: str, module: str, names: list[str]) -> str:
    opening = f".. automodule:: {module}" if title == module else f".. currentmodule:: {module}"
    summary = "".join(f"   {name}\n" for name in names)
    contents = "".join(f"   {_stem(f'{module}.{name}')}\n" for name in names)
    stem = title.lower().replace(" ", "-")
    (folder / f"{stem}.rst").write_text(
        f"{_title(title)}{opening}\n\n.. autosummary::\n   :nosignatures:\n\n{summary}\n"
        f".. toctree::\n   :hidden:\n\n{contents}",
        encoding="utf-8",
    )
    return f"{folder.name}/{stem}"


def _stem(name: str) -> str:
    """Classes are marked, since some file systems cannot tell fit from Fit."""
    return name + "-class" * name.rpartition(".")[2][0].isupper()


def _title(text: str) -> str:
    return f"{text}\n{'=' * len(text)}\n\n"
