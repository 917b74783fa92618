# The first process of new pid, mount and cgroup namespaces, inside a test host.
# It makes a private copy of the machine's files its root, and becomes systemd.
set -eu
[ $$ = 1 ]
disk=$1 shared=$2 root=$1/root

mkdir -p "$disk/changes" "$disk/work" "$root"
mount -t overlay -o "lowerdir=/,upperdir=$disk/changes,workdir=$disk/work" overlay "$root"
cd "$root"
mkdir -p srv/shared
mount --bind "$shared" srv/shared
mount --rbind /dev dev
mount -t tmpfs -o mode=755 tmpfs run
mount -t tmpfs tmpfs tmp
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
[ ! -e proc/sysrq-trigger ] || mount --bind /dev/null proc/sysrq-trigger
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mkdir run/machine
pivot_root . run/machine
cd /
umount --lazy /run/machine
[ "$(stat --file-system --format %T /)" = overlayfs ]
# Credentials are mounted in a child namespace, and must spread from there.
mount --make-rshared /

# Of the machine's units only targets, slices and the journal are left, so that
# the boot touches no device and starts none of the machine's services.
if [ ! -e /etc/coppice-test-host ]; then
	units=/usr/lib/systemd/system
	mkdir -p /usr/lib/systemd/stock
	find $units -maxdepth 1 \( -name nginx.service -o -name redis-server.service -o -name dbus.service -o -name dbus.socket \
		-o -name systemd-logind.service \) -exec cp {} /usr/lib/systemd/stock \;
	find $units -mindepth 1 -maxdepth 1 ! -name '*.target' ! -name '*.slice' ! -name systemd-exit.service \
		! -name systemd-journald.service ! -name systemd-journald.socket -exec rm -rf {} +
	rm -rf /etc/systemd /etc/init.d /etc/coppice /var/lib/coppice /var/log/journal /usr/lib/systemd/system-generators /usr/lib/systemd/system-shutdown
	mkdir -p /etc/systemd/system $units/sysinit.target.wants
	ln -s ../systemd-journald.service $units/sysinit.target.wants/
	printf '[Journal]\nReadKMsg=no\nAudit=\nRuntimeMaxUse=32M\n' >/etc/systemd/journald.conf
	tr -d - </proc/sys/kernel/random/uuid >/etc/machine-id
	uname -n >/etc/hostname
	: >/etc/fstab
	: >/etc/coppice-test-host
fi

exec env -i container=coppice-test setpriv --bounding-set -syslog,-audit_control,-audit_read \
	/usr/lib/systemd/systemd --system --unit=multi-user.target --show-status=no
