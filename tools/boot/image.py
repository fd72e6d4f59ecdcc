"""The root filesystem of the test machine, and each kernel with its initramfs."""

import shutil
import subprocess
import uuid
from dataclasses import dataclass
from pathlib import Path

GUEST = Path(__file__).parent / "guest"
KERNELS = {"6.1": "linux-image-cloud-amd64", "6.12": "linux-image-6.12-cloud-amd64"}
PACKAGES = [
    "systemd-sysv", "udev", "dbus", "kmod", "e2fsprogs", "fuse3", "psmisc", "iproute2", "busybox-static", "tiny-initramfs",
    "nfs-kernel-server", "samba", "smbclient", "podman", "crun", "systemd-container", *KERNELS.values(),
]
# The checks start those that they need.
NOT_AT_BOOT = [
    "smbd.service", "nmbd.service", "samba-ad-dc.service", "nfs-server.service", "nfs-client.target", "nfs-blkmap.service",
    "rpcbind.service", "rpcbind.socket", "e2scrub_reap.service", "e2scrub_all.timer", "apt-daily.timer", "apt-daily-upgrade.timer",
    "podman.service", "podman.socket", "podman-restart.service", "podman-auto-update.service", "podman-auto-update.timer",
]
AGENT = """[Service]
ExecStart=/usr/local/bin/agent
[Install]
WantedBy=multi-user.target
"""


@dataclass(frozen=True)
class Kernel:
    name: str
    image: Path
    initramfs: Path


def run(*command: str | Path, stdin: bytes | None = None, folder: Path | None = None) -> bytes:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, input=stdin, cwd=folder).stdout


def bootstrap(root: Path) -> None:
    """Installs Debian into `root`, unless an earlier run has with the same packages."""
    stamp = root.with_suffix(".packages")
    if stamp.exists() and stamp.read_text() == " ".join(PACKAGES):
        return
    shutil.rmtree(root, ignore_errors=True)
    # The kernels ask for a maker of initramfs, which is kept from running.
    run("mmdebstrap", "--quiet", "--variant=apt", f"--include={','.join(PACKAGES)}", "--dpkgopt=path-exclude=/usr/share/doc/*",
        '--essential-hook=chroot "$1" dpkg-divert --quiet --no-rename /etc/kernel/postinst.d/tiny-initramfs',
        "bookworm", root)
    stamp.write_text(" ".join(PACKAGES))


def make_disk(root: Path, package: Path, disk: Path) -> None:
    """Installs the package, and packs `root` as an ext4 image."""
    shutil.copy(package, root / "tmp/regenfs.deb")
    run("chroot", root, "dpkg", "-i", "/tmp/regenfs.deb")
    for script in ["agent", "writer"]:
        shutil.copy(GUEST / script, root / "usr/local/bin")
    (root / "etc/systemd/system/agent.service").write_text(AGENT)
    # Without one, the first boot would enable every service.
    (root / "etc/machine-id").write_text(uuid.uuid4().hex + "\n")
    (root / "etc/hostname").write_text("guest\n")
    (root / "etc/hosts").write_text("127.0.0.1 localhost guest\n")
    (root / "etc/fstab").write_text("/dev/vda / ext4 defaults 0 0\n")
    run("systemctl", "--quiet", f"--root={root}", "enable", "agent.service")
    for link in list((root / "etc/systemd/system").glob("*.wants/*")):
        if link.name in NOT_AT_BOOT:
            link.unlink()
    run("systemctl", "--quiet", f"--root={root}", "mask", "serial-getty@ttyS0.service", "getty.target")
    disk.unlink(missing_ok=True)
    run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0", "-d", root, disk, "3G")


def kernel(root: Path, name: str, folder: Path) -> Kernel:
    image = next((root / "boot").glob(f"vmlinuz-{name}.*"))
    tree = folder / "initramfs"
    shutil.rmtree(tree, ignore_errors=True)
    for part in ["bin", "dev", "modules", "root"]:
        (tree / part).mkdir(parents=True)
    shutil.copy(GUEST / "init", tree)
    shutil.copy(root / "bin/busybox", tree / "bin")
    (tree / "bin/sh").symlink_to("busybox")
    listing = run("modprobe", "-d", root, "-S", image.name.removeprefix("vmlinuz-"), "--show-depends", "-a",
                  "virtio_pci", "virtio_blk", "ext4").decode()
    modules = dict.fromkeys(Path(line.split()[1]) for line in listing.splitlines() if line.startswith("insmod"))
    for index, module in enumerate(modules):
        (tree / f"modules/{index:02}.ko").write_bytes(run("xz", "-dcf", module))
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    initramfs = folder / "initramfs.cpio"
    initramfs.write_bytes(run("cpio", "--quiet", "-o", "-H", "newc", stdin=names.encode(), folder=tree))
    return Kernel(name, image, initramfs)
