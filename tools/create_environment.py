"""Create a conda environment with py-rattler.

Usage: create_environment.py SPEC PREFIX
"""

import asyncio
import sys
from pathlib import Path

import rattler
import yaml


async def create(spec: Path, prefix: Path) -> None:
    wanted = yaml.safe_load(spec.read_text())
    machine = rattler.VirtualPackage.detect()
    packages = await rattler.solve(wanted["channels"], wanted["dependencies"], virtual_packages=machine)
    await rattler.install(packages, target_prefix=prefix, show_progress=False)


if __name__ == "__main__":
    asyncio.run(create(Path(sys.argv[1]), Path(sys.argv[2])))
