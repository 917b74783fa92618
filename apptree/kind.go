package apptree

import (
	"cmp"
	"fmt"
	"slices"
)

// Kind is the way in which a process is run.
type Kind string

// kinds lists every kind of process. A new one needs a file like kind_unit.go, an entry
// here, a mention in nothingToRun, and fields in Process for its keys. The checks run in
// this order.
var kinds = []*kind{commandKind, addressKind, unitKind, ocfKind}

const nothingToRun = `there is nothing to run; add command = "...", unit for a systemd service, ` +
	`ocf for a resource agent, or address for a virtual IP`

// kind holds all that depends on a process's Kind. No other code here asks for the Kind.
// The functions may be nil.
type kind struct {
	name Kind
	// chosenBy is the one of its keys that makes a process this kind.
	chosenBy string
	// keys are those that only this kind has, and traits says which of commonKeys it takes.
	keys   map[string]processKey
	traits traits
	// whyNoSuchKey is the fault of a key that this kind does not take. If whyOnlyHere is
	// set, that is the fault when another kind is given one of this kind's keys.
	whyNoSuchKey, whyOnlyHere string

	// suggested are the keys whose values a process of this kind finds out on its host,
	// unless the file has them.
	suggested map[string]Timeouts

	// setDefaults fills in a process before any key is applied.
	setDefaults func(*Process)
	// clearAdjustable zeroes the fields of its keys that may change without a restart.
	clearAdjustable func(*Process)
	// check looks for faults that involve several processes, or hosts.
	check func(*crossCheck)
}

// crossCheck is what a check of the whole definition may look at, once the tree is built.
type crossCheck struct {
	def      *Definition
	declared *declarations
	faults   *faults
}

// traits is a set of properties of a process, which decide the keys that it takes.
type traits uint8

const (
	// forked: the monitor starts its programs, and so sets their user, environment and limits.
	forked traits = 1 << iota
	// awaited: it may take a while to come up, and `ready` says how to tell.
	awaited
	// notifying: it can tell the monitor through sd_notify that it is ready.
	notifying
	// oneshotable: it may be a oneshot.
	oneshotable
	// onInterface: `interface` says where it is put, and not only which carrier it follows.
	onInterface
	// providing: it may bring files to its host, as a mount does.
	providing
	// lasting: it is no oneshot. Unlike the others, this is not a trait of a whole kind.
	lasting

	// always is the empty set, for a key that needs no trait.
	always traits = 0
)

func (t traits) has(wanted traits) bool { return t&wanted == wanted }

// shape is a process's kind, and whether it is a oneshot. The zero shape is that of a
// table whose kind was refused. It takes every key, so that no further faults follow
// from a guess.
type shape struct {
	kind    *kind
	oneshot bool
}

// takes reports whether a process of this shape may have the key.
func (s shape) takes(key *processKey) bool {
	if s.kind == nil {
		return true
	}
	traits := s.kind.traits
	if !s.oneshot {
		traits |= lasting
	}
	return traits.has(key.needs) && (key.owner == nil || key.owner == s.kind)
}

// whyNot is the fault of a key that a process of this shape may not have.
func (s shape) whyNot(key *processKey) string {
	switch {
	case key.owner != nil && key.owner != s.kind && key.owner.whyOnlyHere != "":
		return key.owner.whyOnlyHere
	case s.oneshot && shape{kind: s.kind}.takes(key):
		return "a oneshot is judged by its exit code alone; remove this key, or set oneshot = false"
	}
	return cmp.Or(s.kind.whyNoSuchKey, fmt.Sprintf("a %s process does not have this key; remove it", s.kind.name))
}

// kindKeys are the keys that choose a kind.
var kindKeys = func() (keys []string) {
	for _, kind := range kinds {
		keys = append(keys, kind.chosenBy)
	}
	return keys
}()

// clearAdjustableOfKinds zeroes what, by the rules of some kind, may change without a restart.
func clearAdjustableOfKinds(p *Process) {
	needsInterface := false
	for _, kind := range kinds {
		if kind.clearAdjustable != nil {
			kind.clearAdjustable(p)
		}
		needsInterface = needsInterface || kind.name == p.Kind && kind.traits.has(onInterface)
	}
	if !needsInterface {
		p.Interface = ""
	}
}

// MayProvideFiles reports whether the process may bring files to its host for as long as it
// runs there, as a mount does. What starts after it cannot be judged by the host's files before.
func (p *Process) MayProvideFiles() bool {
	return slices.ContainsFunc(kinds, func(k *kind) bool { return k.name == p.Kind && k.traits.has(providing) })
}
