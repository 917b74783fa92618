package unit

import (
	"context"
	"fmt"
	"regexp"
	"slices"

	"coppice/apptree"
)

// refusal is an error that no retry would mend. It names its remedy.
type refusal struct{ error }

func refuse(format string, args ...any) error { return refusal{fmt.Errorf(format, args...)} }

// A name becomes part of paths, of a drop-in and of journalctl's arguments.
var serviceName = regexp.MustCompile(`^[\w:.\\-]+(@[\w:.\\@-]+)?\.service$`)

func checkName(unit string) error {
	if !serviceName.MatchString(unit) {
		return refuse("%q is not the name of a service; write one such as \"nginx.service\"", unit)
	}
	return nil
}

// Verify is never lenient, since no step of a definition installs a unit. It changes nothing.
func (*units) Verify(ctx context.Context, spec *apptree.Process, _ bool) error {
	if err := checkName(spec.Unit); err != nil {
		return err
	}
	b := newBus()
	defer b.close()
	ctx, cancel := context.WithTimeout(ctx, callLimit)
	defer cancel()
	return persist(ctx, func(error) {}, func() error {
		now, err := b.read(ctx, spec.Unit)
		if err != nil {
			return err
		}
		return verify(ctx, b, spec, now.properties)
	})
}

func verify(ctx context.Context, b *bus, spec *apptree.Process, f properties) error {
	if err := checkFit(spec, f); err != nil {
		return err
	}
	// The drop-in keeps a socket, timer or path unit from starting the service, but that
	// unit would try again and again until it failed. One that the service itself pulls
	// in is allowed, since it comes back with each start.
	own := f.names("Requires", "BindsTo", "Wants")
	for _, starter := range f.names("TriggeredBy", "UpheldBy") {
		if slices.Contains(own, starter) {
			continue
		}
		other, err := b.read(ctx, starter)
		if err != nil {
			return err
		}
		if other.properties.phase() != inactive {
			return refuse("%s would start %s by itself; run `systemctl disable --now %[1]s`", starter, spec.Unit)
		}
	}
	_, err := cgroupMount()
	return err
}

func checkFit(spec *apptree.Process, f properties) error {
	unit, remains, runsOnce := spec.Unit, property[bool](f, "RemainAfterExit"), f.text("Type") == "oneshot"
	switch load := f.text("LoadState"); {
	case load == "not-found":
		return refuse("this host has no unit %s; install it and run `systemctl daemon-reload`, or correct `unit`", unit)
	case load == "masked":
		return refuse("%s is masked; run `systemctl unmask %[1]s`", unit)
	case load != "loaded":
		return refuse("systemd cannot load %s (%s); see `systemctl status %[1]s`", unit, load)
	case f.text("Id") != unit:
		return refuse("%s is an alias; write unit = %q", unit, f.text("Id"))
	case property[bool](f, "RefuseManualStart"), property[bool](f, "RefuseManualStop"):
		return refuse("%s refuses orders; set RefuseManualStart=no and RefuseManualStop=no with `systemctl edit %[1]s`", unit)
	case property[bool](f, "StopWhenUnneeded"):
		return refuse("systemd would stop %s at once; set StopWhenUnneeded=no with `systemctl edit %[1]s`", unit)
	case remains && spec.Movable():
		return refuse("%s has RemainAfterExit=yes, so a kill would not stop it; name the unit that holds the daemon, or give it one `host`", unit)
	case f.text("PAMName") != "" && spec.Movable():
		return refuse("%s has PAMName=, so its processes may leave its cgroup and outlive a kill; clear that with `systemctl edit %[1]s`, or give it one `host`", unit)
	case remains && spec.Oneshot:
		return refuse("%s has RemainAfterExit=yes, so it never ends; remove `oneshot`, and it is up once it has run", unit)
	case runsOnce && !remains && !spec.Oneshot:
		return refuse("%s has Type=oneshot, so it is never up; add `oneshot = true`", unit)
	}
	return nil
}
