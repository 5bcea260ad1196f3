"""A small Linux guest with CAN, for hosts whose kernel has none.

It is Debian's kernel under QEMU's emulation, with no network. It borrows this machine's /usr, Python and checkout
read-only, and boots the real systemd with the files in deploy/. An emulated Kvaser card is its can0, and an
emulated FTDI cable its ttyUSB0.
"""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.needs import ROOT, SHARED, missing, program

MODULES = ("virtio_pci", "9pnet_virtio", "9p", "can_raw", "vcan", "kvaser_pci", "xhci_pci", "ftdi_sio")
TIME_LIMIT_S = 2400

INIT = """#!/busybox sh
set -e
/busybox --install -s /bin
for module in {modules}; do insmod /modules/$module; done
mount -t tmpfs -o mode=755 root /new
cp -a /overlay/. /new
share() {{ mkdir -p "/new$2"; mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$3" "$1" "/new$2"; }}
{shares}
mkdir /new/dev /new/proc /new/sys /new/run
for name in bin sbin lib lib64; do ln -s usr/$name /new/$name; done
# A read-only /sys tells networkd not to wait for udev.
mount -t sysfs -o ro sysfs /new/sys
# Start nothing that the host's packages would start.
cd /new/usr/lib/systemd
for folder in system-generators system/*.target.wants; do mount -t tmpfs empty $folder; done
exec switch_root /new /usr/lib/systemd/systemd --unit=probe.service --show-status=false
"""

PROBE_UNIT = """[Unit]
Wants=systemd-networkd.service systemd-journald.service
After=systemd-networkd.service systemd-journald.service
SuccessAction=poweroff-immediate
FailureAction=poweroff-immediate
[Service]
Type=oneshot
WorkingDirectory={root}
ExecStart={command}
StandardOutput=tty
TTYPath=/dev/console
"""

# The guest's only changes to the unit: this Python and checkout may lie under /root, /home or /tmp,
# and emulation is too slow for the time limits. A script tries the serial ports from inside the sandbox.
DROP_IN = """[Service]
ProtectHome=tmpfs
BindReadOnlyPaths={borrowed}
Environment=NUMBA_CPU_NAME=generic OPENBLAS_NUM_THREADS=1 PYTHONPATH={root}
WatchdogSec=120
TimeoutStartSec=infinity
TimeoutStopSec=120
ExecStartPre=/opt/try-ports
"""

# Refused with status 2 like a bad config, but before the imports, which take a minute here.
MISSPELT = """[Service]
ExecStart=
ExecStart=/opt/bmsd/bin/bmsd run --conifg /etc/bmsd/%i.toml
"""

TRY_PORTS = """#!/bin/sh
for port in /dev/ttyUSB0 /dev/ttyS1; do
    if stty -F $port >/dev/null 2>&1; then echo "may open $port"; else echo "may not open $port"; fi
done
"""


def require():
    """Skip, before any long preparation, where the guest cannot run."""
    program("qemu-system-x86_64")
    _kernel_package()


def run(command, folder):
    """Boot, run `command` as root with `folder` writable, and power off. Returns the console's text."""
    qemu = program("qemu-system-x86_64")
    kernel, modules = _unpack_kernel(folder / "kernel")
    borrowed = _outermost([Path("/usr"), Path(sys.base_prefix), Path(sys.prefix), ROOT, SHARED])
    shares = [(path, "ro,cache=loose") for path in borrowed] + [(folder, "rw")]
    initramfs = _initramfs(folder / "initramfs", modules, shares, _overlay(command, borrowed))
    console = folder / "console.txt"
    arguments = [
        *(qemu, "-accel", "tcg", "-cpu", "Nehalem", "-m", "1536", "-nic", "none", "-no-reboot", "-display", "none"),
        *("-serial", f"file:{console}", "-serial", "null", "-kernel", kernel, "-initrd", initramfs),
        *("-append", "console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable"),
        *("-object", "can-bus,id=wire", "-device", "kvaser_pci,canbus=wire"),
        *("-chardev", "null,id=cable", "-device", "qemu-xhci", "-device", "usb-serial,chardev=cable,always-plugged=on"),
    ]
    for tag, (path, options) in enumerate(shares):
        access = "" if options == "rw" else ",readonly=on"
        arguments += ["-virtfs", f"local,path={path},mount_tag=s{tag},security_model=none,multidevs=remap{access}"]
    subprocess.run(arguments, check=True, timeout=TIME_LIMIT_S, stdin=subprocess.DEVNULL)
    shutil.rmtree(folder / "kernel")
    return console.read_text(errors="replace")


def _outermost(paths):
    return sorted({path for path in paths if not any(other in path.parents for other in paths)})


def _kernel_package():
    packages = sorted((ROOT / "build/kernel").glob("linux-image-*_amd64.deb"))
    if not packages:
        missing("build/kernel holds no kernel package: run `bash .ci/install` on an x86-64 Debian")
    return packages[-1]


def _unpack_kernel(folder):
    """The kernel's image, and its modules in the order in which they load."""
    subprocess.run([program("dpkg-deb"), "--extract", _kernel_package(), folder], check=True)
    (image,) = folder.glob("boot/vmlinuz-*")
    version = image.name.removeprefix("vmlinuz-")
    if not (folder / "lib").exists():
        (folder / "lib").symlink_to("usr/lib")
    subprocess.run([program("depmod"), "--basedir", folder, version], check=True)
    query = [program("modprobe"), "--dirname", folder, "--set-version", version, "--show-depends", "--all", *MODULES]
    lines = subprocess.run(query, check=True, capture_output=True, text=True).stdout.splitlines()
    return image, list(dict.fromkeys(Path(line.split()[1]) for line in lines if line.startswith("insmod")))


def _overlay(command, borrowed):
    """The text of each file in the guest's own root."""
    files = {
        "etc/passwd": "root:x:0:0::/root:/bin/sh\nsystemd-network:x:998:998::/:/bin/false\n",
        "etc/group": "root:x:0:\ndialout:x:20:\nsystemd-network:x:998:\n",
        "etc/hosts": "127.0.0.1 localhost\n",
        "etc/machine-id": "1" * 32 + "\n",
        "etc/systemd/system/probe.service": PROBE_UNIT.format(root=ROOT, command=shlex.join(map(str, command))),
        "etc/systemd/system/bmsd@.service": (ROOT / "deploy/systemd/bmsd@.service").read_text(),
        "etc/systemd/system/bmsd@.service.d/guest.conf": DROP_IN.format(
            borrowed=shlex.join(map(str, borrowed)), root=ROOT
        ),
        "etc/systemd/system/bmsd@misspelt.service.d/misspelt.conf": MISSPELT,
        "opt/try-ports": TRY_PORTS,
        "opt/bmsd/bin/bmsd": f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m bmsd "$@"\n',
        "var/tmp/.keep": "",
        "tmp/.keep": "",
    }
    for path in (ROOT / "deploy/networkd").iterdir():
        files[f"etc/systemd/network/{path.name}"] = path.read_text()
    return files


def _initramfs(tree, modules, shares, overlay):
    for name in ("bin", "new", "modules"):
        (tree / name).mkdir(parents=True)
    shutil.copy(program("busybox"), tree / "busybox")
    for module in modules:
        shutil.copy(module, tree / "modules")
    mounts = (f"share s{tag} {shlex.quote(str(path))} {options}" for tag, (path, options) in enumerate(shares))
    init = INIT.format(modules=" ".join(module.name for module in modules), shares="\n".join(mounts))
    for name, text in [("init", init), *((f"overlay/{name}", text) for name, text in overlay.items())]:
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_text(text)
        (tree / name).chmod(0o755 if text.startswith("#!") else 0o644)
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    archive = tree.with_suffix(".cpio")
    pack = [program("cpio"), "--create", "--quiet", "--format=newc", "--owner=0:0", "--file", archive]
    subprocess.run(pack, input=names, text=True, cwd=tree, check=True)
    return archive
