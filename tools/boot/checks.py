"""What is tried in the machine, in order. Each check finds it running with the pool mounted, and leaves it so."""

import itertools
import random
import re
import time
from pathlib import Path

from machine import DISKS, Failure, Machine, wait_until

DOCS = Path(__file__).parents[2] / "docs"
HEALTHY = "for _ in $(seq 200); do regenctl status /srv/pool >/dev/null && break; sleep 1; done; regenctl status /srv/pool"


def expect(found: str, *phrases: str) -> None:
    for phrase in phrases:
        if phrase not in found:
            raise Failure(f"{phrase!r} is not in:\n{found}")


def recipes(page: str, heading: str) -> list[str]:
    """The blocks of code under a heading of the manual, so that what is tried is what it says."""
    section = (DOCS / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"```\w*\n(.*?)```", section, re.DOTALL)


def set_up(machine: Machine) -> str:
    machine.boot()
    machine.sh(f"""
        for disk in {' '.join(DISKS)}; do
            echo "LABEL=$disk /disks/$disk ext4 nofail,x-systemd.device-timeout=60 0 0" >>/etc/fstab
            mkdir -p /disks/$disk /srv/pool; mount /disks/$disk
        done
        regenctl create /disks/{{{','.join(DISKS)}}}/pool
        {recipes('boot.md', 'Mounting at boot')[1]}
        head -c 6M /dev/urandom >/root/sample; cp /root/sample /srv/pool/first""")
    return machine.sh("uname -r")


def shutdown(machine: Machine) -> str:
    # Mounted by hand, the daemon is ended with the service that it was started from.
    for name, first in [("last", ""), ("by-hand", "umount /srv/pool; mount /srv/pool")]:
        machine.power_off(f"{first}\ncp /root/sample /srv/pool/{name}")
        console = machine.console()
        pool = console.rindex("Unmounted srv-pool.mount")
        if "FAILED" in console or any(console.index(f"Unmounting disks-{disk}.mount") < pool for disk in DISKS):
            raise Failure("the shutdown was out of order")
        machine.boot()
        # The agent is an ordinary service, so this also shows that the pool comes before those.
        machine.sh(f"cmp /root/sample /srv/pool/{name}; regenctl status /srv/pool")
    return "it boots with the pool mounted, and has a file that was written just before poweroff"


def dead_and_late_disks(machine: Machine) -> str:
    machine.power_off()
    machine.start(without="ab")
    wait_until("the other disks are mounted", lambda: all(f"Mounted disks-{disk}" in machine.console() for disk in "cdef"))
    time.sleep(5)
    machine.plug_in("b")
    machine.await_boot()
    status = machine.sh("cmp /root/sample /srv/pool/first; cp /root/sample /srv/pool/degraded; regenctl status /srv/pool || true")
    expect(re.sub(" +", " ", status), "/disks/a/pool missing", "/disks/b/pool online", "can lose 1 disk")
    machine.blank("a")
    machine.power_off()
    machine.boot()
    machine.sh("regenctl rebuild /srv/pool; cmp /root/sample /srv/pool/degraded")
    return "it boots with the first disk dead and the second late; a blank filesystem is then rebuilt onto"


def hot_swap(machine: Machine) -> str:
    machine.sh("""
        regenctl offline /srv/pool --disk /disks/c/pool; umount /disks/c
        cp /root/sample /srv/pool/swapped; sync /srv/pool
        mount /disks/c; regenctl online /srv/pool --disk /disks/c/pool; regenctl status /srv/pool""")
    return "a disk goes offline, is unmounted, and comes back"


def remount(machine: Machine) -> str:
    expect(machine.sh("mount -o remount,ro /srv/pool; touch /srv/pool/new 2>&1 || true"), "Read-only file system")
    machine.sh("systemctl reload srv-pool.mount; touch /srv/pool/new")
    return "remount,ro works, and `systemctl reload` goes back to what fstab says"


def timers(machine: Machine) -> str:
    scrub, metrics = (block for block in recipes("monitoring.md", "Scrubs") + recipes("monitoring.md", "Metrics") if "systemctl" in block)
    # As if it had last run two months ago.
    machine.sh(f"""
        mkdir -p /var/lib/systemd/timers /etc/systemd/system/regenfs-scrub@.timer.d /var/lib/prometheus/node-exporter
        printf '[Timer]\\nRandomizedDelaySec=0\\n' >/etc/systemd/system/regenfs-scrub@.timer.d/now.conf
        touch -d '60 days ago' /var/lib/systemd/timers/stamp-regenfs-scrub@srv-pool.timer
        {scrub}{metrics}""")
    wait_until("the pool is scrubbed", lambda: "0 errors found" in machine.sh("regenctl status /srv/pool"))
    written = "cat /var/lib/prometheus/node-exporter/*.prom 2>&1 || true"
    wait_until("the metrics are written", lambda: "regenfs_can_lose" in machine.sh(written))
    machine.sh("systemctl disable --now regenfs-metrics@srv-pool.timer")
    return "the scrub timer and the metrics timer run"


def passphrase(machine: Machine) -> str:
    machine.sh("""
        mkdir /srv/typed /srv/filed; (umask 077; echo 'open sesame' >/root/key)
        for name in typed filed; do regenctl create --encrypt --compression zstd --key-file /root/key /disks/{a,b,c}/$name; done
        regenctl fstab /disks/a/filed --at /srv/filed --key-file /root/key >>/etc/fstab
        regenfs -o key_file=/root/key /disks/a/typed /srv/typed; cp /root/sample /srv/typed
        regenctl fstab /srv/typed >>/etc/fstab; umount /srv/typed""")
    machine.power_off()
    machine.start()
    for prompt, answer in [("recovery key for the pool on", "open barley"), ("That was wrong", "open sesame")]:
        wait_until(f"the console says {prompt!r}", lambda: prompt in machine.console())
        time.sleep(3)
        machine.type_line(answer)
    machine.await_boot()
    journal = machine.sh("""
        cmp /root/sample /srv/typed/sample; regenctl status /srv/filed >/dev/null; journalctl -b
        umount /srv/typed /srv/filed; sed -i '/typed/d; /filed/d' /etc/fstab; systemctl daemon-reload; rm -r /disks/*/{typed,filed}""")
    if "sesame" in journal + machine.console():
        raise Failure("the passphrase was shown or logged")
    return "one encrypted pool asks on the console, also after a wrong answer, and another takes its key from a file"


def top_directory_acl(machine: Machine) -> str:
    requests = machine.sh("""
        mkdir /root/debug; regenctl create /root/debug/{0,1} 2>&1 >/dev/null
        REGENFS_LOG=fuser=debug regenfs -f -o allow_other /root/debug/0 /mnt 2>/root/debug.log &
        until mountpoint -q /mnt; do sleep 0.2; done; : >/mnt/file
        setpriv --reuid 65534 --regid 65534 --clear-groups bash -c 'for _ in {1..100}; do [ -e /mnt/file ]; done'
        umount /mnt; wait; grep -c 'GETXATTR name "system.posix_acl_access' /root/debug.log""").splitlines()[-1]
    return f"100 lookups by another user asked for the top directory's ACL {requests} times"


def nfs(machine: Machine) -> str:
    exports, start, restart = recipes("sharing.md", "NFS")
    machine.sh(f"""
        printf '[nfsd]\\ngrace-time=10\\nlease-time=10\\n' >/etc/nfs.conf.d/quick.conf
        echo '{exports.replace('192.168.1.0/24', '127.0.0.1')}' >>/etc/exports
        {start}
        install -d -o nobody /srv/pool/shared; mount -t nfs 127.0.0.1:/srv/pool /mnt
        exec 3>/mnt/shared/open 4</mnt/first
        echo before >&3; sync /mnt/shared/open; daemon=$(pidof regenfs)
        {restart}
        [ "$(pidof regenfs)" != "$daemon" ]
        echo after >&3; sync /mnt/shared/open; cmp /root/sample - <&4; exec 3>&- 4<&-
        [ "$(cat /srv/pool/shared/open)" = "$(printf 'before\\nafter')" ]
        umount /mnt; systemctl stop nfs-server; sed -i /srv/d /etc/exports""")
    return "an NFS client keeps its open files across a restart of the daemon"


def disks_on_nfs(machine: Machine) -> str:
    machine.sh("""
        printf '[nfsd]\\ngrace-time=10\\nlease-time=10\\n' >/etc/nfs.conf.d/quick.conf
        mkdir -p /srv/far /nfs/{0..5} /root/near; systemctl start nfs-server
        for disk in {0..5}; do
            install -d -o nobody /srv/far/$disk
            echo "/srv/far/$disk 127.0.0.1(rw,sync,no_subtree_check,fsid=1$disk)" >>/etc/exports; exportfs -r
            mount -t nfs -o nosharecache 127.0.0.1:/srv/far/$disk /nfs/$disk
        done
        regenctl create /nfs/{0..5}/pool
        regenfs -f /nfs/0/pool /mnt & until mountpoint -q /mnt; do sleep 0.2; done
        cp -a /etc/systemd /root/sample /mnt; sync /mnt
        kill -9 $!; wait $! || true; regenfs /nfs/1/pool /mnt
        same() { cmp /root/sample /mnt/sample; diff -r --no-dereference /etc/systemd /mnt/systemd; }
        same; umount /mnt

        rm -r /nfs/2/pool/* /nfs/4/pool/*; regenfs -o norebuild /nfs/0/pool /mnt; same; cp /root/sample /mnt/degraded
        regenctl rebuild /mnt; regenctl scrub /mnt --check; umount /mnt
        mv /nfs/0/pool /nfs/0/away; mv /nfs/1/pool /nfs/1/away; regenfs -o ro /nfs/2/pool /mnt
        same; cmp /root/sample /mnt/degraded; umount /mnt""")
    hung = machine.sh("""
        regenctl create /nfs/0/one /root/near/{1..5}; regenfs /nfs/0/one /mnt; cp /root/sample /mnt/before; sync /mnt
        systemctl stop nfs-server
        timeout 120 sh -ec 'cp /root/sample /mnt/meanwhile; sync /mnt; umount /mnt; regenfs /nfs/0/one /root/near/1 /mnt'
        cmp /root/sample /mnt/meanwhile; timeout 60 regenctl status /mnt || true""")
    expect(hung, "it does not answer", "can lose 1 disk")
    machine.sh(f"""
        systemctl start nfs-server
        {HEALTHY.replace('/srv/pool', '/mnt')}; regenctl scrub /mnt --check; umount /mnt
        umount -lf /nfs/{{0..5}}; systemctl stop nfs-server; sed -i /srv/d /etc/exports""")
    return "six NFS mounts as disks survive a kill and the loss of two, and are rebuilt; one that hangs holds nothing up"


def samba(machine: Machine) -> str:
    share, start = recipes("sharing.md", "Samba")
    machine.sh(f"""
        useradd ada; printf 'secret\\nsecret\\n' | smbpasswd -sa ada; install -d -o ada /srv/pool/ada
        echo '{share}' >>/etc/samba/smb.conf
        {start}
        cd /root; smbclient //localhost/pool -U ada%secret -c \\
            'cd ada; put sample; rename sample moved; scopy moved copy; setmode copy +h; get copy back'
        cmp sample back; cmp sample /srv/pool/ada/moved
        smbclient //localhost/pool -U ada%secret -c 'allinfo ada/copy' | grep 'attributes: H'
        systemctl stop smbd""")
    return "smbclient writes, renames, copies, hides and reads a file"


def containers(machine: Machine) -> str:
    plain, control, idmapped = recipes("sharing.md", "Containers")
    machine.sh("""
        mkdir -p /root/tiny/{bin,usr/bin,etc} /srv/pool/app; cd /root/tiny; cp /bin/busybox bin; bin/busybox --install bin
        cp --parents /usr/bin/regenctl $(ldd /usr/bin/regenctl | grep -o '/[^ ]*') .; touch etc/os-release
        printf '[containers]\\nnetns = "none"\\n' >/etc/containers/containers.conf
        tar -c . | podman import - app""")
    machine.sh(plain.replace("COMMAND", "sh -c 'echo plain >/data/plain'").replace("IMAGE", "app"))
    expect(machine.sh("cat /srv/pool/app/plain"), "plain")
    expect(machine.sh(control.replace("IMAGE", "app")), "The pool is healthy")
    mapped = idmapped.replace("COMMAND", "sh -c 'echo mapped >/data/mapped'").replace("TREE", "/root/tiny")
    if machine.kernel.name == "6.1":
        expect(machine.sh(f"if {mapped.strip()} 2>&1; then exit 1; fi"), "Failed to map ids")
        return "a container uses the pool and runs regenctl; this kernel refuses an idmapped mount"
    machine.sh(f'{mapped}[ "$(stat -c %u /srv/pool/app/mapped)" = 0 ]')
    return "a container uses the pool and runs regenctl; in an idmapped one, root's files are root's"


def power_cuts(machine: Machine, rounds: int) -> str:
    chance = random.Random(machine.kernel.name)
    durable: dict[str, str] = {}

    def verify(paths: list[str]) -> None:
        for first in range(0, len(paths), 40):
            batch = paths[first:first + 40]
            if machine.sh(f"cksum {' '.join(batch)}").splitlines() != [f"{durable[path]} {path}" for path in batch]:
                raise Failure(f"a file that was fsynced has changed, among {batch}")

    machine.sh("sync")
    for cut in range(rounds):
        machine.send(f"writer /srv/pool/cut{cut}")
        reports = list(itertools.islice(machine.output(), chance.randint(3, 12)))
        time.sleep(chance.random() / 4)
        reports += machine.kill()
        written = {path: checksum for _, path, checksum in (line.strip().split(" ", 2) for line in reports)}
        durable |= written
        machine.boot()
        verify(list(written))
        machine.sh(f"rm -f /srv/pool/cut{cut}/unsynced")
    verify(list(durable))
    expect(machine.sh(f"{HEALTHY}; regenctl scrub /srv/pool"), "0 errors found")
    return f"killed {rounds} times in mid-write: all {len(durable)} fsynced files are whole, and a scrub finds nothing"
