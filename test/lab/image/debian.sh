#!/bin/sh
# usage: debian.sh OUT
# Run as root. Writes OUT/debian.tar, a Debian 13 system with the container
# runtimes, and the packages of Debian's own kernels into OUT/kernels/KERNEL/.
set -eu
out=$1

mirror=$("$(dirname "$0")/mirror.sh")

packages=systemd,systemd-sysv,dbus,kmod,procps,sudo,busybox-static
packages=$packages,e2fsprogs,xfsprogs,btrfs-progs,f2fs-tools,erofs-utils,dmsetup
packages=$packages,docker.io,docker-cli,docker-compose,podman,catatonit,containerd,runc,crun
packages=$packages,ripgrep,fio,stress-ng,bpftool,jq,numactl,strace,curl,xz-utils,less,rpm

OUT=$out mmdebstrap --variant=minbase --architectures=amd64 --include="$packages" \
	--aptopt='APT::Default-Release "trixie"' \
	--dpkgopt='path-exclude=/usr/share/man/*' \
	--dpkgopt='path-exclude=/usr/share/locale/*' \
	--dpkgopt='path-exclude=/usr/share/doc/*' \
	--customize-hook="$(dirname "$0")/kernels.sh" \
	trixie "$out/debian.tar" \
	"deb $mirror trixie main" "deb $mirror trixie-backports main" "deb $mirror bookworm main"
