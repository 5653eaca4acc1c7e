#!/bin/sh
# usage: debian.sh OUT
# Run as root. Writes OUT/debian.tar, a Debian 13 system with the container
# runtimes, and the packages of Debian's own kernels as OUT/KERNEL.deb.
set -eu
out=$1

# The host's own mirror, if it has one for Debian.
# shellcheck disable=SC2016 # apt expands it
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
mirror=${mirror:-http://deb.debian.org/debian}

packages=systemd,systemd-sysv,dbus,kmod,procps,sudo,e2fsprogs,xfsprogs,busybox-static
packages=$packages,docker.io,docker-cli,docker-compose,podman,catatonit,containerd,runc,crun
packages=$packages,ripgrep,fio,stress-ng,bpftool,jq,numactl,strace,curl,xz-utils,less,rpm

# The kernels are only downloaded: installing one would build an initramfs.
# shellcheck disable=SC2016 # mmdebstrap's shell expands it
download='
	export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG"
	cd "$1/tmp"
	for kernel in stock:trixie stock-6.1:bookworm; do
		package=$(apt-cache show "linux-image-cloud-amd64/${kernel#*:}" |
			sed -n "s/^Depends: \(linux-image-[^ ]*\).*/\1/p" | head -n 1)
		apt-get download "$package"
		mv linux-image-*.deb "$OUT/${kernel%:*}.deb"
	done'

OUT=$out mmdebstrap --variant=minbase --architectures=amd64 --include="$packages" \
	--aptopt='APT::Default-Release "trixie"' \
	--dpkgopt='path-exclude=/usr/share/man/*' \
	--dpkgopt='path-exclude=/usr/share/locale/*' \
	--dpkgopt='path-exclude=/usr/share/doc/*' \
	--customize-hook="$download" \
	trixie "$out/debian.tar" "deb $mirror trixie main" "deb $mirror bookworm main"
