"""Formats that only their own program reads, and how to get the results out of each."""

import re
from pathlib import Path

from podstep.errors import PodstepError
from podstep_builder.runs.readers.containers.sample import Sample

_ENSIGHT = "Export all time steps as EnSight Gold"
UNREAD = (
    (
        "Abaqus",
        r"\.odb",
        None,
        "Convert it to VTK with Abaqus's Python, as ODB2VTK does, or write each frame to a CSV "
        "file with Report > Field Output",
    ),
    (
        "Nastran",
        r"\.(op2|xdb|f06)",
        None,
        "Convert it to VTK, as pyNastran does, or export a CSV file for each time",
    ),
    (
        "COMSOL",
        r"\.mph(bin)?",
        None,
        "Use Export > Data with the spreadsheet or sectionwise format, and for a mesh .mphtxt",
    ),
    ("STAR-CCM+", r"\.(simh?|ccm)", None, f"{_ENSIGHT}, with File > Auto Export"),
    ("CFX", r"\.(res|trn)", None, f"{_ENSIGHT}, with Tools > Export in the Solver Manager"),
    (
        "Tecplot, in binary",
        r"\.(plt|szplt)",
        rb"#!(TDV|SZPLT)",
        "Use File > Write Data with the ASCII writer",
    ),
    ("Salome or Code_Aster", r"\.r?med", None, "Save it as .pvd from ParaVis"),
    ("FEBio", r"\.xplt", None, "Save all states as VTK from FEBio Studio"),
    (
        "HyperWorks",
        r"\.h3d",
        None,
        "Write Exodus, EnSight or VTK from the solver, or export CSV from HyperView",
    ),
    ("Marc", r"\.t1[69]", None, "Export the increments as VTK from Mentat"),
    ("ADIOS2", r"\.bp[45]?", None, "Write XDMF or VTK instead"),
    ("a spreadsheet", r"\.(xls|xlsb|ods)", None, "Save it as .xlsx or CSV"),
)
"""The program, the ending of a name, the first bytes if they are known, and the remedy."""


def refusal(path: Path) -> PodstepError | None:
    """Return the error for a file of one of these programs."""
    for program, ending, start, remedy in UNREAD:
        if re.search(f"{ending}$", path.name, re.IGNORECASE) or (
            start and re.match(start, Sample(path).start)
        ):
            return PodstepError(
                f"{path} is a file of {program}, which podstep does not read. {remedy}."
            )
    return None
