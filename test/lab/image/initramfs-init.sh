#!/busybox sh
# shellcheck shell=dash
# The first process of every guest: it mounts the root and job disks.
set -e
/busybox mount -t devtmpfs dev /dev
for module in /modules/"$(/busybox uname -r)"/*.ko; do
	# A module that the CPU lacks the instructions for has a generic one beside it.
	[ ! -e "$module" ] || /busybox insmod "$module" || true
done
until [ -b /dev/vdc ]; do /busybox sleep 0.1; done
/busybox mount -t ext4 -o noatime /dev/vda /root
/busybox mount -t ext4 /dev/vdb /root/lab
/busybox mount -t ext4 /dev/vdc /root/data
/busybox mount --move /dev /root/dev
exec /busybox switch_root /root /lab/bin/labinit
