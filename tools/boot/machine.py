"""One virtual machine: starting it, running scripts in it, and ending it."""

import base64
import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from image import Kernel, run

DISKS = "abcdef"
# Without KVM, and beside other work, anything can take this long.
PATIENCE = 600


class Failure(Exception):
    pass


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting until {what}")
        time.sleep(0.2)


class Machine:
    def __init__(self, kernel: Kernel, root: Path, folder: Path) -> None:
        self.kernel = kernel
        self.folder = folder
        self.qemu: subprocess.Popen[bytes] | None = None
        run("qemu-img", "create", "-q", "-f", "qcow2", "-F", "raw", "-b", root, folder / "root.qcow2")
        for disk in DISKS:
            self.blank(disk)
        for end in ("console.in", "console.out"):
            (folder / end).unlink(missing_ok=True)
        os.mkfifo(folder / "console.in")
        (folder / "console.out").symlink_to("console.log")

    def blank(self, disk: str) -> None:
        """Gives `disk` a new, empty filesystem."""
        image = self.folder / f"{disk}.img"
        image.unlink(missing_ok=True)
        run("mkfs.ext4", "-q", "-L", disk, "-T", "largefile", "-E", "lazy_itable_init=0,lazy_journal_init=0", image, "2G")

    def start(self, without: str = "") -> None:
        """Turns the power on. The disks `without` are not plugged in."""
        agent, agents_end = socket.socketpair()
        self.monitor, monitors_end = socket.socketpair()
        agent.settimeout(PATIENCE)
        self.agent = agent
        self.replies = agent.makefile(errors="replace")
        (self.folder / "console.log").write_bytes(b"")
        command = [
            "qemu-system-x86_64", "-accel", "tcg", "-nic", "none", "-nodefaults", "-display", "none", "-no-reboot", "-m", "1536",
            "-kernel", str(self.kernel.image), "-initrd", str(self.kernel.initramfs),
            "-append", "console=ttyS0 quiet systemd.show_status=1 systemd.log_color=0 mitigations=off panic=-1",
            "-serial", "pipe:console", "-device", "virtio-rng-pci",
            "-chardev", f"socket,id=agent,fd={agents_end.fileno()}", "-serial", "chardev:agent",
            "-chardev", f"socket,id=monitor,fd={monitors_end.fileno()}", "-mon", "monitor",
            "-drive", "file=root.qcow2,if=none,id=root", "-device", "virtio-blk-pci,drive=root",
        ]
        for disk in DISKS:
            command += ["-drive", f"file={disk}.img,format=raw,if=none,id={disk}"]
            command += [] if disk in without else ["-device", f"virtio-blk-pci,drive={disk}"]
        with agents_end, monitors_end:
            self.qemu = subprocess.Popen(command, cwd=self.folder, pass_fds=[agents_end.fileno(), monitors_end.fileno()])

    def await_boot(self) -> None:
        list(self.output())

    def boot(self) -> None:
        self.start()
        self.await_boot()

    def console(self) -> str:
        return (self.folder / "console.log").read_text(errors="replace")

    def type_line(self, line: str) -> None:
        (self.folder / "console.in").write_text(line + "\n")

    def plug_in(self, disk: str) -> None:
        self.monitor.sendall(f"device_add virtio-blk-pci,drive={disk}\n".encode())

    def output(self) -> Iterator[str]:
        """The lines of the script that is running. If that fails, so does this."""
        seen: list[str] = []
        for line in self.replies:
            if line.startswith("@@ "):
                if line.split()[1] != "0":
                    raise Failure(f"exit status {line.split()[1]}:\n{''.join(seen)}")
                return
            seen.append(line)
            yield line
        raise Failure(f"the machine has stopped:\n{''.join(seen)}")

    def send(self, script: str) -> None:
        traced = f"trap 'echo \"failed: $BASH_COMMAND\"' ERR\n{script}"
        self.agent.sendall(base64.b64encode(traced.encode()) + b"\n")

    def sh(self, script: str) -> str:
        """Runs a bash script as root, in which any command that fails is a failure."""
        self.send(script)
        return "".join(self.output()).strip()

    def power_off(self, last_words: str = "") -> None:
        self.send(f"{last_words}\npoweroff")
        assert self.qemu
        self.qemu.wait(PATIENCE)
        self.kill()

    def kill(self) -> list[str]:
        """Cuts the power. Gives the whole lines that the script had printed and that were not read yet."""
        if not self.qemu:
            return []
        self.qemu.kill()
        self.qemu.wait()
        self.qemu = None
        with self.agent, self.monitor, self.replies:
            try:
                return [line for line in self.replies if line.endswith("\n")]
            except ConnectionResetError:
                return []
