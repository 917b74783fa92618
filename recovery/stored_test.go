package recovery_test

import (
	"fmt"
	"net/netip"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/internal/testing/compat"
	"coppice/recovery"
)

const storedKeys = "testdata/stored.keys"

var explicitKey = regexp.MustCompile(`^(\d+),keyasint,omit(?:empty|zero)$`)

// filler sets every field below a value to something of its own, and lists the fields.
type filler struct {
	*testing.T
	count  uint8
	fields []string
}

func (f *filler) fill(v reflect.Value) {
	f.count = f.count%100 + 1
	switch t := v.Type(); {
	case t == reflect.TypeFor[netip.Prefix]():
		v.Set(reflect.ValueOf(netip.MustParsePrefix("192.0.2.50/24")))
	case t.Kind() == reflect.Struct:
		for i := range t.NumField() {
			f.note(t, t.Field(i))
			f.fill(v.Field(i))
		}
	case t.Kind() == reflect.Pointer:
		v.Set(reflect.New(t.Elem()))
		f.fill(v.Elem())
	case t.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(t, 1, 1))
		f.fill(v.Index(0))
	case t.Kind() == reflect.Map:
		key, item := reflect.New(t.Key()).Elem(), reflect.New(t.Elem()).Elem()
		f.fill(key)
		f.fill(item)
		v.Set(reflect.MakeMap(t))
		v.SetMapIndex(key, item)
	case t.Kind() == reflect.String:
		v.SetString(fmt.Sprint(f.count))
	case t.Kind() == reflect.Bool:
		v.SetBool(true)
	default:
		v.Set(reflect.ValueOf(f.count).Convert(t))
	}
}

func (f *filler) note(owner reflect.Type, field reflect.StructField) {
	name, _, _ := strings.Cut(owner.String(), "[")
	key := explicitKey.FindStringSubmatch(field.Tag.Get("cbor"))
	if key == nil || !field.IsExported() {
		f.Fatalf("%s.%s is not stored under a number of its own", name, field.Name)
	}
	f.fields = append(f.fields, fmt.Sprintf("%s %s %s %s", name, key[1], field.Name, field.Type))
}

func roundTrip[T any](f *filler) {
	var value T
	f.fill(reflect.ValueOf(&value).Elem())
	if back, err := wire.Decode[T](wire.Encode(value)); err != nil || !reflect.DeepEqual(back, value) {
		f.Errorf("%T came back as %+v, not %+v: %v", value, back, value, err)
	}
}

// Later releases read what this one stores. So lines may be added to the list of
// keys, and none may ever change or go.
func TestStoredFieldsKeepTheirKeysAndSurviveWhole(t *testing.T) {
	f := &filler{T: t}
	roundTrip[recovery.Entry](f)
	roundTrip[recovery.State](f)
	roundTrip[recovery.Goal](f)
	roundTrip[apptree.Process](f)
	compat.Hold(t, storedKeys, f.fields, *update)
}

func TestStoredConstantsKeepTheirValues(t *testing.T) {
	for _, c := range [][2]string{
		{fmt.Sprint(recovery.Ordered, recovery.Started, recovery.Ready, recovery.Ended, recovery.Gone), "1 2 3 4 5"},
		{fmt.Sprint(recovery.Unremarkable, recovery.Failed, recovery.Finished, recovery.Abandoned, recovery.Distrusted), "0 1 2 3 4"},
		{fmt.Sprintf("%d %d %d %d", recovery.Granted, recovery.Revoked, recovery.Expired, recovery.Fenced), "0 1 2 3"},
		{fmt.Sprint(recovery.Revoke, recovery.Expire, recovery.CallFence, recovery.FenceSucceeded, recovery.FenceFailed), "1 2 3 4 5"},
		{fmt.Sprint(recovery.Voting, recovery.Reseating, recovery.Swapping), "1 2 3"},
		{fmt.Sprint(recovery.FirstRules, recovery.SickHostRules, recovery.ServiceRules), "1 2 3"},
		{fmt.Sprint(recovery.OnThisHost, recovery.Everywhere), "1 2"},
		{fmt.Sprint(recovery.ItsMonitor, recovery.ItsObservers, recovery.TheDeciders), "0 1 2"},
		{fmt.Sprint([]recovery.Verb{
			recovery.Start, recovery.Stop, recovery.Restart, recovery.Clear, recovery.Pause, recovery.Resume, recovery.Move, recovery.Drain,
			recovery.Undrain, recovery.Fence, recovery.ConfirmOff, recovery.Halt, recovery.Boot, recovery.Define, recovery.Readmit,
		}), "[start stop restart clear pause resume move drain undrain fence confirm-off halt boot apply readmit]"},
		{fmt.Sprint([]recovery.Subject{
			recovery.AboutApp, recovery.AboutProcess, recovery.AboutHost, recovery.AboutDecider, recovery.AboutRecovery, recovery.AboutCommand,
		}), "[app process host decider recovery command]"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %s, want %s", c[0], c[1])
		}
	}
}
