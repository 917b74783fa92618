package driver

import (
	"fmt"
	"os"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/environment"
	"coppice/internal/run/gate"
	"coppice/internal/run/host"
)

// Kind is what the package of one kind of process gives to the registry.
type Kind struct {
	// Name is the Kind of the processes in a definition.
	Name apptree.Kind
	// Owns reports whether a handle is that of one of this kind's jobs. A handle does not
	// name its kind, because guards of other releases must be able to read it.
	Owns func(job.Handle) bool
	// Forked says that the jobs are forked through a gate, as by package process. The guard
	// and the sweep then find all their processes by the Handle's marker and cgroup.
	Forked bool
	// Open returns the driver of one monitor. It must cost nothing on a host that has no
	// process of the kind.
	Open func(*host.Host) Driver
	// NewDestroyer returns the destroyer of one guard.
	NewDestroyer func() Destroyer

	// The rest may be nil.

	// ReadyAtExec reports whether a process is ready as soon as it runs. Its job then emits
	// Ready without Started, and the monitor does not store that.
	ReadyAtExec func(*apptree.Process) bool
	// Environment returns what the kind adds to the environment of a process's job and of
	// its probe commands, on any host.
	Environment func(spec *apptree.Process, on apptree.HostName) environment.Additions
	// Stay is called in every gate that was forked with Stay. It returns if the gate is of
	// another kind, and otherwise is the job's program.
	Stay func()
}

// Kinds is a list of kinds. The last one takes whatever no other does.
type Kinds []*Kind

// OfSpec returns the kind of a process.
func (ks Kinds) OfSpec(spec *apptree.Process) *Kind {
	return ks.first(func(k *Kind) bool { return k.Name == spec.Kind })
}

// OfHandle returns the kind that made a handle. It needs nothing of the host.
func (ks Kinds) OfHandle(h job.Handle) *Kind {
	return ks.first(func(k *Kind) bool { return k.Owns(h) })
}

func (ks Kinds) first(matches func(*Kind) bool) *Kind {
	for _, k := range ks {
		if matches(k) {
			return k
		}
	}
	return ks[len(ks)-1]
}

// ReadyAtExec reports whether a process is ready as soon as it runs.
func (ks Kinds) ReadyAtExec(spec *apptree.Process) bool {
	k := ks.OfSpec(spec)
	return k.ReadyAtExec != nil && k.ReadyAtExec(spec)
}

// Environment returns what its kind adds to the environment of a process.
func (ks Kinds) Environment(spec *apptree.Process, on apptree.HostName) environment.Additions {
	if k := ks.OfSpec(spec); k.Environment != nil {
		return k.Environment(spec, on)
	}
	return environment.Additions{}
}

// Reexec must be the first call in every main and TestMain that runs jobs. In a process
// that a driver has forked it never returns.
func (ks Kinds) Reexec() {
	// Any other gate has done its exec before main begins.
	if !gate.Staying() {
		return
	}
	for _, k := range ks {
		if k.Stay != nil {
			k.Stay()
		}
	}
	fmt.Fprintln(os.Stderr, "coppice: no kind of process knows what this gate is to do")
	os.Exit(1)
}
