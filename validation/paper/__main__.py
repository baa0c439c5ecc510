"""Repeat the paper's experiments, and write validation.md with its figures."""

import argparse
import sys
import time
from pathlib import Path

import rmab_farm as rf
from validation.paper import cases, deviations, google, robustness
from validation.paper.common import Setup, table

HERE = Path(__file__).parent
EXPERIMENTS = (deviations, cases, google, robustness)
VERDICTS = {True: "yes", False: "**no**", None: "cannot be judged"}
QUICK = "\n**This is a quick run. It shows that the experiments work, and is too small to cite.**\n"


def main():
    parser = argparse.ArgumentParser(prog="python -m validation.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few short runs, to test the code")
    parser.add_argument(
        "--google-trace",
        type=Path,
        nargs="+",
        default=[],
        metavar="PATH",
        help="parts of job_events or their folder, or a table of time_us and scheduling_class; "
        f"see {google.SOURCE}",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=HERE.parent / "output",
        metavar="DIR",
        help="where to write; validation/output by default, and docs for the manual's page",
    )
    setup = Setup(**vars(parser.parse_args()))
    try:
        if setup.google_trace:
            google.read(setup.google_trace)  # a bad path should not wait for the long sweeps
        (setup.out / "figures").mkdir(parents=True, exist_ok=True)
    except (rf.FarmError, OSError) as error:
        parser.error(str(error))

    claims = []
    values = {"quick": QUICK if setup.quick else ""}
    for experiment in EXPERIMENTS:
        start = time.perf_counter()
        with rf.progress_bar():
            findings = experiment.run(setup)
        print(f"{experiment.__name__}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
        claims += findings.claims
        values |= findings.values
    values["claims"] = table(
        ["The paper's claim", "Our measurement", "Reproduced"],
        [[claim, measured, VERDICTS[holds]] for claim, measured, holds in claims],
    )
    values["reproduced"] = sum(bool(claim.holds) for claim in claims)
    values["judged"] = sum(claim.holds is not None for claim in claims)
    values["not_judged"] = len(claims) - values["judged"]
    page = (HERE / "page.md").read_text(encoding="utf-8").format(**values)
    (setup.out / "validation.md").write_text(page, encoding="utf-8")
    print(values["claims"])
    print(f"Wrote {setup.out / 'validation.md'}", file=sys.stderr)


if __name__ == "__main__":
    main()
