"""Runs the checks on each kernel, side by side."""

import argparse
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from subprocess import TimeoutExpired

import checks
import image
from machine import Failure, Machine

FOLDER = Path("target/boot").absolute()
Check = Callable[[Machine], str]


def try_kernel(name: str, chosen: dict[str, Check]) -> bool:
    folder = FOLDER / name
    folder.mkdir(exist_ok=True)
    machine = Machine(image.kernel(FOLDER / "root", name, folder), FOLDER / "root.img", folder)
    try:
        for title, check in {"set-up": checks.set_up, **chosen}.items():
            print(f"{name}: {title}: {check(machine)}", flush=True)
    except (Failure, TimeoutError, TimeoutExpired) as failure:
        print(f"{name}: {title}: FAILED: {failure}\nThe console is in {folder}/console.log", flush=True)
        return False
    finally:
        machine.kill()
    return True


def main() -> int:
    available: dict[str, Check] = {
        "shutdown": checks.shutdown,
        "disks": checks.dead_and_late_disks,
        "swap": checks.hot_swap,
        "remount": checks.remount,
        "timers": checks.timers,
        "passphrase": checks.passphrase,
        "acl": checks.top_directory_acl,
        "nfs": checks.nfs,
        "nfs-disks": checks.disks_on_nfs,
        "samba": checks.samba,
        "containers": checks.containers,
        "cuts": lambda machine: checks.power_cuts(machine, options.cuts),
    }
    parser = argparse.ArgumentParser(prog="tools/boot/run", description="Tries a pool in a booted machine.")
    parser.add_argument("--kernel", nargs="+", choices=image.KERNELS, default=list(image.KERNELS))
    parser.add_argument("--only", nargs="+", choices=available, default=list(available))
    parser.add_argument("--cuts", type=int, default=20, help="how often the machine is killed in mid-write")
    parser.add_argument("--package", type=Path, help="the Debian package to install, in place of a fresh build")
    options = parser.parse_args()

    FOLDER.mkdir(parents=True, exist_ok=True)
    image.bootstrap(FOLDER / "root")
    package = options.package or Path(image.run("tools/package/deb", "--debug").decode().strip())
    image.make_disk(FOLDER / "root", package, FOLDER / "root.img")
    chosen = {title: check for title, check in available.items() if title in options.only}
    with ThreadPoolExecutor() as threads:
        return 0 if all(list(threads.map(lambda name: try_kernel(name, chosen), options.kernel))) else 1


if __name__ == "__main__":
    sys.exit(main())
