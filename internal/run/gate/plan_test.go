package gate

import (
	"errors"
	"reflect"
	"strings"
	"testing"
)

// version1 is a stored plan, which every later release must read.
const version1 = "\x00v1\x00aprog\x00a\x00a.\x00a\xff\n\x00eA=b=c\x00eB=\x00d.\x00l4611686018427387905\x00u23\x00rnofile 7 50 60\x00h\x00i0\x00i2\x00i3\x00i4\x00.\x00"

func TestPlanTravelsWhole(t *testing.T) {
	plan := Plan{
		Command:       []string{"prog", "", ".", "\xff\n"},
		Env:           []string{"A=b=c", "B="},
		Dir:           ".",
		User:          &Credentials{UID: 0, GID: 2, Groups: []int{3, 4}},
		ResidentLimit: 1<<62 + 1,
		Umask:         new(0o27),
		Limits:        []Limit{{Name: "nofile", Resource: 7, Soft: 50, Hard: 60}},
		Rehearsal:     true,
	}
	if wire, err := plan.Encode(); err != nil || string(wire) != version1 {
		t.Errorf("got %q, %v", wire, err)
	}
	if got, err := Decode(version1); err != nil || !reflect.DeepEqual(got, plan) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestPlanThatIsCutShortOrNewerIsRefused(t *testing.T) {
	wires := []string{
		strings.Replace(version1, "v1", "v2", 1),
		strings.Replace(version1, "v1", "v10", 1),
		strings.Replace(version1, "\x00h", "\x00X/jail", 1),
	}
	for n := range len(version1) {
		wires = append(wires, version1[:n])
	}
	for _, wire := range wires {
		if got, err := Decode(wire); !errors.Is(err, errUnreadable) {
			t.Errorf("%q: got %+v, %v", wire, got, err)
		}
	}
}

func TestFallbackFolderNeedsNoNewTag(t *testing.T) {
	plan := Plan{Dir: "/etc/coppice", FallbackDir: "/"}
	wire, err := plan.Encode()
	if err != nil || string(wire) != "\x00v1\x00d/\x00d/etc/coppice\x00l0\x00.\x00" {
		t.Errorf("got %q, %v", wire, err)
	}
	if got, err := Decode(string(wire)); err != nil || !reflect.DeepEqual(got, plan) {
		t.Errorf("got %+v, %v", got, err)
	}
}
