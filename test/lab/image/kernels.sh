#!/bin/sh
# A hook of mmdebstrap, which gives it the new system's directory. It downloads
# Debian's kernels into $OUT/kernels/KERNEL/: installing one would build an initramfs.
# They are the generic flavour, since the cloud one has no f2fs.
set -eu
export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG"
cd "$1/tmp"

# depends PACKAGE PATTERN lists those of a package's dependencies that match.
depends() {
	apt-cache show --no-all-versions "$1" | sed -n 's/^Depends: //p' | grep -oE "$2[^ ,]*" || true
}

# download KERNEL IMAGE_PACKAGE
download() {
	[ -n "$2" ] || { echo "Debian has no package for the kernel $1" >&2; exit 1; }
	# From 7.2 on, the image and the modules have packages of their own.
	# shellcheck disable=SC2046 # one word for each package
	apt-get download "$2" $(depends "$2" 'linux-(binary|modules)-')
	mkdir -p "$OUT/kernels/$1"
	mv linux-*.deb "$OUT/kernels/$1"
}

download stock-6.1 "$(depends linux-image-amd64/bookworm linux-image-)"
download stock "$(depends linux-image-amd64/trixie linux-image-)"
download stock-6.18 "$(apt-cache pkgnames linux-image-6.18. | grep -E '[0-9]-amd64$' | sort -V | tail -n 1)"
download stock-latest "$(depends linux-image-amd64/trixie-backports linux-image-)"
