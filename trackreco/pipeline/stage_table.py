"""Where each stage and its settings are defined.

The table holds names and imports nothing. So a command loads only the stages that it runs, and
`--help` loads none.
"""

from typing import NamedTuple


class StageLocation(NamedTuple):
    """The modules of one stage, as paths within the package."""

    module: str  # The module that has the stage's function, and perhaps a `check` of its settings.

    settings_module: str  # The module that has the class of its settings.

    settings_class: str  # The name of that class.


# The stages, in the order in which they run.


STAGES = {
    "simulate": StageLocation("simulation.stage", "simulation.presets", "SimulateSettings"),
    "import": StageLocation("io.importers.importer", "io.importers.settings", "ImportSettings"),
    "find": StageLocation("finding.stage", "finding.settings", "FindSettings"),
    "fit": StageLocation("fitting.stage", "fitting.settings", "FitSettings"),
    "vertex": StageLocation("vertexing.stage", "vertexing.settings", "VertexSettings"),
    "decay": StageLocation("decays.stage", "decays.settings", "DecaySettings"),
    "evaluate": StageLocation("evaluation.stage", "evaluation.settings", "EvaluateSettings"),
    "align": StageLocation("alignment.stage", "alignment.settings", "AlignSettings"),
}
