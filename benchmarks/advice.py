"""Follow the first advice of each build that misses its tolerance, and see if the error falls.

    python benchmarks/advice.py [--first SEED] [--count N]

The systems are those of `careless.py`. Both models are scored on the same fresh runs.
"""

import argparse
import re

import careless
from silent_errors import built, in_range, replayed


def followed(advice, options):
    """Return what to draw and how to build, or None if the advice cannot be followed here."""
    if rank := re.search(r"--rank (\d+)", advice):
        return {}, {"effort": options["effort"], "rank": int(rank[1])}
    changes = {
        "Add runs": ({"more_runs": 2}, {}),
        "Narrow the ranges": ({"narrowed": 0.5}, {}),
        "Build with a higher --effort": ({}, {"effort": "normal"}),
        "Build with --precision float64": ({}, {"precision": "float64"}),
    }
    for opening, (data, settings) in changes.items():
        if advice.startswith(opening):
            return data, options | settings
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=2000)
    parser.add_argument("--count", type=int, default=40)
    arguments, gains = parser.parse_args(), []
    for seed in range(arguments.first, arguments.first + arguments.count):
        case, options = careless.draw(seed), {"effort": "quick", "tolerance": 1e-4}
        before, figures = built(case.train, **options)
        if figures["verdict"]["met"] is not False:
            continue
        advice = figures["verdict"]["next_steps"][0]
        if not (change := followed(advice, options)):
            print(f"{seed} {case.system}: not followed: {advice}")
            continue
        changed = careless.draw(seed, **change[0])
        after = built(changed.train, **change[1])[0]
        fresh = changed.alike if "narrowed" in change[0] else case.alike
        inside = in_range(before, fresh) & in_range(after, fresh)
        inside = inside if inside.any() else ~inside
        old, new = (replayed(model, fresh)[1][inside].mean() for model in (before, after))
        gains.append(old / new)
        print(f"{seed} {case.system}: {old:.1e} -> {new:.1e} by: {advice[:40]}", flush=True)
    print(f"\nThe error fell in {sum(gain > 1 for gain in gains)} of {len(gains)} cases.")


if __name__ == "__main__":
    main()
