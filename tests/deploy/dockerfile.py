"""Reads the Dockerfile, so that tests can carry out its steps without an engine."""

from tests.support.needs import ROOT


def stages():
    """For each stage, its (instruction, argument) pairs."""
    found = []
    for line in (ROOT / "Dockerfile").read_text().replace("\\\n", " ").splitlines():
        if line.strip() and not line.startswith("#"):
            instruction, argument = line.split(maxsplit=1)
            if instruction == "FROM":
                found.append([])
            found[-1].append((instruction, argument))
    return found
