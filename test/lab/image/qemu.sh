#!/bin/sh
# usage: qemu.sh OUT
# Run as root. Unpacks Debian 13's QEMU into OUT/root, and writes OUT/qemu, which runs it with its own libraries.
# Before 8.1, a vCPU can go on running code that another has patched, which kills a kernel as probes come and go.
set -eu
out=$1

mmdebstrap --variant=extract --architectures=amd64 --include=qemu-system-x86 \
	trixie "$out/root" "deb $("$(dirname "$0")/mirror.sh") trixie main"
rm -rf "$out/root/dev" "$out/root/usr/share/doc" "$out/root/usr/share/locale" "$out/root/var"
chown -R --reference="$out" "$out/root"

cat >"$out/qemu" <<'END'
#!/bin/sh
usr=$(dirname "$0")/root/usr
lib=$usr/lib/x86_64-linux-gnu
QEMU_MODULE_DIR=$lib/qemu exec "$lib/ld-linux-x86-64.so.2" --library-path "$lib" \
	"$usr/bin/qemu-system-x86_64" -L "$usr/share/seabios" -L "$usr/share/qemu" "$@"
END
chmod +x "$out/qemu"
