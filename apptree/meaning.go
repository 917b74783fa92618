package apptree

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"net/netip"
	"reflect"
	"slices"
	"strings"
)

// Digest returns a hash of what the definition means, in hexadecimal. Comments,
// layout, the order of keys and spelled-out defaults do not change it. The order
// of Roots and of HostOrder does, because plans follow it.
func (d *Definition) Digest() string { return d.digest }

// DigestTellsAll reports whether every file with this digest runs alike. That is not so
// if a process could have Suggested timeouts: there a spelled-out default counts, but
// the digest has to stay that of the first release, where it did not.
func (d *Definition) DigestTellsAll() bool { return !d.takesSuggestions }

func (d *Definition) hashMeaning() string {
	hash := sha256.New()
	writeMeaning(hash, reflect.ValueOf(d.Cluster))
	for _, name := range d.HostOrder {
		writeMeaning(hash, reflect.ValueOf(d.Hosts[name]))
	}
	for _, node := range d.Nodes {
		if node.App != nil {
			writeMeaning(hash, reflect.ValueOf(node.App))
		} else {
			writeMeaning(hash, reflect.ValueOf(node.Process))
		}
	}
	for _, alert := range d.Alerts {
		writeMeaning(hash, reflect.ValueOf(alert))
	}
	return hex.EncodeToString(hash.Sum(nil))
}

// RunsLike reports whether a running copy of p needs no restart to be q. It
// ignores placement, order, checks, restart policy and budgets, timeouts, the
// way to stop it, its bounds on CPU and memory, and an interface that it only follows.
func (p *Process) RunsLike(q *Process) bool { return bytes.Equal(p.launch(), q.launch()) }

// launch encodes a process without what may change while it runs. A field that is not
// cleared here therefore causes a restart, which is the safe side.
func (p *Process) launch() []byte {
	c := *p
	c.Hosts, c.Needs, c.After, c.Apart, c.Checks = nil, nil, nil, nil, nil
	c.Restart, c.MaxRestarts, c.RestartWindow, c.Retry, c.StableAfter = "", 0, 0, 0, 0
	c.StartTimeout, c.StopTimeout, c.MaxCPU, c.MaxMemory = 0, 0, CPUBound{}, 0
	c.StartRetries, c.SuccessCodes, c.Manual = nil, nil, false
	clearAdjustableOfKinds(&c)
	var meaning bytes.Buffer
	writeMeaning(&meaning, reflect.ValueOf(&c))
	return meaning.Bytes()
}

// writeMeaning writes an unambiguous form of a value. It leaves out empty
// fields, so that a version with more keys gives an old file its old digest.
func writeMeaning(w io.Writer, v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer:
		writeMeaning(w, v.Elem())
	case reflect.Struct:
		writeStruct(w, v)
	case reflect.Slice:
		fmt.Fprintf(w, "[%d:", v.Len())
		for i := range v.Len() {
			writeMeaning(w, v.Index(i))
		}
	case reflect.Map:
		keys := v.MapKeys()
		slices.SortFunc(keys, func(a, b reflect.Value) int { return strings.Compare(a.String(), b.String()) })
		fmt.Fprintf(w, "<%d:", len(keys))
		for _, key := range keys {
			writeMeaning(w, key)
			writeMeaning(w, v.MapIndex(key))
		}
	case reflect.String:
		fmt.Fprintf(w, "%d'%s", v.Len(), v.String())
	default:
		fmt.Fprintf(w, "%#v;", v.Interface())
	}
}

func writeStruct(w io.Writer, v reflect.Value) {
	if v.Type() == reflect.TypeFor[netip.Prefix]() {
		fmt.Fprintf(w, "%s;", v.Interface())
		return
	}
	fmt.Fprint(w, "{")
	for i := range v.NumField() {
		field := v.Field(i)
		empty := (field.Kind() == reflect.Slice || field.Kind() == reflect.Map) && field.Len() == 0
		if !empty && !field.IsZero() && v.Type().Field(i).Tag.Get("digest") != "-" {
			fmt.Fprintf(w, "%s=", v.Type().Field(i).Name)
			writeMeaning(w, field)
		}
	}
	fmt.Fprint(w, "}")
}
