#!/bin/sh
# usage: root.sh DEBIAN OUT
# Run as root. From the output of debian.sh, writes the guests' disk
# OUT/root.img, their OUT/initramfs, and each stock kernel as OUT/KERNEL.
set -eu
debian=$1 out=$2
here=$(dirname "$0")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root initramfs=$work/initramfs
umask 022

# add_kernel NAME: its modules go on the disk, those that reach the disk in the initramfs.
add_kernel() {
	for package in "$debian/kernels/$1"/*.deb; do
		dpkg-deb -x "$package" "$work/$1"
	done
	mv "$(find "$work/$1" -type f -name 'vmlinuz*')" "$out/$1"
	modules=$(find "$work/$1" -type d -path '*/lib/modules/*' -prune)
	release=$(basename "$modules")
	# Guests have no such hardware, and depmod would unpack thousands of its modules.
	rm -rf "$modules/kernel/sound"
	find "$modules/kernel/drivers" -mindepth 1 -maxdepth 1 \
		! -name block ! -name char ! -name md ! -name virtio ! -name dax -exec rm -rf {} +
	mv "$modules" "$root/usr/lib/modules/"
	chroot "$root" depmod "$release"

	mkdir -p "$initramfs/modules/$release"
	chroot "$root" modprobe -S "$release" --show-depends -a virtio_pci virtio_blk virtio_console ext4 |
		awk '$1 == "insmod" && !seen[$2]++ { print 10 + n++, $2 }' |
		while read -r order module; do
			xz -dcf "$root$module" >"$initramfs/modules/$release/$order.ko"
		done
}

# add_image NAME COMMAND [PROGRAM...]: an archive for `docker load`, of BusyBox and the programs.
add_image() {
	name=$1 command=$2 tree=$work/$1/tree
	shift 2
	mkdir -p "$tree/usr/bin" "$tree/etc" "$tree/root"
	mkdir -m 1777 "$tree/tmp"
	ln -s usr/bin "$tree/bin"
	echo root:x:0:0:root:/root:/bin/sh >"$tree/etc/passwd"
	echo root:x:0: >"$tree/etc/group"
	cp "$root/usr/bin/busybox" "$tree/usr/bin/"
	chroot "$tree" /usr/bin/busybox --install -s /usr/bin
	for program; do
		for file in "$program" $(chroot "$root" ldd "$program" | grep -o '/[^ ]*'); do
			mkdir -p "$tree$(dirname "$file")"
			chroot "$root" cat "$file" >"$tree$file"
			chmod 755 "$tree$file"
		done
	done

	tar -C "$tree" -cf "$work/$name/layer.tar" .
	digest=$(sha256sum "$work/$name/layer.tar" | cut -d ' ' -f 1)
	cat >"$work/$name/config.json" <<-END
		{"architecture": "amd64", "os": "linux", "created": "$(date -u +%FT%TZ)",
		 "config": {"Env": ["PATH=/usr/bin"], "Cmd": $command},
		 "rootfs": {"type": "layers", "diff_ids": ["sha256:$digest"]}}
	END
	cat >"$work/$name/manifest.json" <<-END
		[{"Config": "config.json", "RepoTags": ["$name:latest"], "Layers": ["layer.tar"]}]
	END
	tar -C "$work/$name" -cf "$root/opt/images/$name.tar" manifest.json config.json layer.tar
}

mkdir -p "$root" "$initramfs/dev" "$initramfs/root"
tar -C "$root" -xf "$debian/debian.tar"
mkdir -p "$root/lab" "$root/data" "$root/opt/images" "$root/usr/lib/modules"
cp -R --no-preserve=mode "$here/files/." "$root"
echo lab >"$root/etc/hostname"
echo '127.0.0.1 localhost lab' >"$root/etc/hosts"
: >"$root/etc/resolv.conf"
tr -d - </proc/sys/kernel/random/uuid >"$root/etc/machine-id"

for kernel in "$debian"/kernels/*; do
	add_kernel "$(basename "$kernel")"
done
add_image cachebpf-demo '["sh"]' /usr/bin/rg /usr/bin/fio
add_image cachebpf-pause '["sh", "-c", "trap exit TERM; sleep 1000d & wait"]'

# Under emulation each unit and generator costs a noticeable part of the boot.
rm -rf "$root"/etc/systemd/system/*.wants "$root"/usr/lib/systemd/system-generators/*
chroot "$root" systemctl --quiet enable lab-job.service docker.socket
chroot "$root" systemctl --quiet set-default multi-user.target
chroot "$root" systemctl --quiet mask getty.target timers.target modprobe@.service \
	dev-hugepages.mount sys-fs-fuse-connections.mount sys-kernel-config.mount tmp.mount \
	kmod-static-nodes.service ldconfig.service proc-sys-fs-binfmt_misc.automount \
	systemd-ask-password-console.path systemd-ask-password-wall.path systemd-binfmt.service \
	systemd-firstboot.service systemd-journal-catalog-update.service systemd-journal-flush.service \
	systemd-logind.service systemd-machine-id-commit.service systemd-modules-load.service \
	systemd-random-seed.service systemd-sysusers.service systemd-tmpfiles-setup-dev.service \
	systemd-tmpfiles-setup-dev-early.service systemd-update-done.service systemd-user-sessions.service

cp "$root/usr/bin/busybox" "$initramfs/"
install -m 755 "$here/initramfs-init.sh" "$initramfs/init"
(cd "$initramfs" && find . | cpio --quiet -o -H newc) >"$out/initramfs"
mke2fs -q -t ext4 -O ^has_journal,^metadata_csum -E assume_storage_prezeroed=1 \
	-d "$root" "$out/root.img" 6G >/dev/null
chown -R --reference="$out" "$out"
