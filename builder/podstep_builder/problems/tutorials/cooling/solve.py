"""Solve one step response for each chip of a circuit board in CalculiX, and list the runs.

    python solve.py [CELL]

The board is 60 x 40 x 1.6 mm, with three chips on top and air below. CELL is the width of an
element in mm, and must divide 4. The runs go to `runs`, with one more, `mixed`, to check on.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

CHIPS = {"cpu": (8, 12, 24, 28), "memory": (32, 24, 44, 32), "regulator": (44, 4, 52, 12)}  # mm
MOST_POWER = {"cpu": 3.0, "memory": 1.0, "regulator": 1.5}  # W
HEIGHTS = (0.0, 1.6, 3.1)  # mm
STEP, STEPS = 2.0, 100  # s


def mesh(cell):
    """Return the cards of the nodes and elements, and the volume of each chip."""
    numbers, cards = {}, []
    parts = {"board": (0, 0, 60, 40)} | CHIPS
    for count, (name, (west, south, east, north)) in enumerate(parts.items()):
        cards.append(f"*ELEMENT, TYPE=C3D8, ELSET={name}")
        for x in np.arange(west, east, cell):
            for y in np.arange(south, north, cell):
                face = [(x, y), (x + cell, y), (x + cell, y + cell), (x, y + cell)]
                corners = [(*xy, z) for z in HEIGHTS[bool(count) :][:2] for xy in face]
                nodes = [numbers.setdefault(corner, len(numbers) + 1) for corner in corners]
                cards.append(", ".join(map(str, [len(cards), *nodes])))
        properties = ("30.", "1100.", "1900.") if name == "board" else ("15.", "750.", "2300.")
        cards.append(f"*MATERIAL, NAME={name}")
        for key, value in zip(
            ("CONDUCTIVITY", "SPECIFIC HEAT", "DENSITY"), properties, strict=True
        ):
            cards += [f"*{key}", value]
        cards.append(f"*SOLID SECTION, ELSET={name}, MATERIAL={name}")
    nodes = [f"{n}, {x / 1e3:g}, {y / 1e3:g}, {z / 1e3:g}" for (x, y, z), n in numbers.items()]
    return ["*NODE, NSET=NALL", *nodes, *cards]


def solve(folder, name, powers, cell):
    """Run one case, whose powers (STEPS, chips) each hold for a step."""
    times, cards = STEP * np.arange(STEPS + 1), mesh(cell)
    cards += ["*INITIAL CONDITIONS, TYPE=TEMPERATURE", "NALL, 25."]
    for chip, signal in zip(CHIPS, powers.T, strict=True):
        # CalculiX reads an amplitude at the end of the increment that it holds over.
        cards += [f"*AMPLITUDE, NAME={chip}", *map("{:g}, {:g}".format, times[1:], signal)]
    # It does not write the initial state, so an unheated steady step does.
    cards += ["*STEP", "*HEAT TRANSFER, STEADY STATE, TIME RESET", "1., 1."]
    cards += ["*FILM", "board, F1, 25., 90.", "*NODE FILE", "NT", "*END STEP"]
    cards += [f"*STEP, INC={STEPS + 1}", "*HEAT TRANSFER, DIRECT", f"{STEP}, {times[-1]}"]
    for chip, (west, south, east, north) in CHIPS.items():
        volume = (east - west) * (north - south) * (HEIGHTS[2] - HEIGHTS[1]) * 1e-9
        cards += [f"*DFLUX, AMPLITUDE={chip}", f"{chip}, BF, {1 / volume:g}"]
    (folder / f"{name}.inp").write_text("\n".join([*cards, "*NODE FILE", "NT", "*END STEP\n"]))
    subprocess.run(["ccx", "-i", name], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    header = ",".join(["time [s]", *(f"{chip} [W]" for chip in CHIPS)])
    table = np.column_stack([times[:-1], powers])
    np.savetxt(folder / f"{name}.csv", table, "%g", ",", header=header, comments="")
    return f"{name}.frd,{name}.csv\n"


if __name__ == "__main__":
    cell, folder = float(sys.argv[1]) if sys.argv[1:] else 4.0, Path("runs")
    folder.mkdir(exist_ok=True)
    alone = np.diag(list(MOST_POWER.values()))
    rows = [
        solve(folder, c, np.tile(p, (STEPS, 1)), cell) for c, p in zip(CHIPS, alone, strict=True)
    ]
    (folder / "steps.csv").write_text("".join(["file,inputs\n", *rows]))
    shares = np.repeat(
        np.random.default_rng(0).uniform(0, 1, (STEPS // 10, len(CHIPS))), 10, axis=0
    )
    row = solve(folder, "mixed", (shares @ alone).round(2), cell)
    (folder / "check.csv").write_text(f"file,inputs\n{row}")
