package release

import (
	"cmp"
	"fmt"
	"go/types"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"coppice/internal/testing/compat"
)

// encoded lists, by package, the outermost types that are stored, or sent to
// another process.
var encoded = map[string][]string{
	"fscons":                {"Entry", "Snapshot", "Vote"},
	"recovery":              {"Entry", "State"},
	"internal/core/api":     {"LogQuery"},
	"internal/daemon":       {"logReply"},
	"internal/core/monitor": {"savedState", "record"},
	"internal/net/rpc":      {"versionedRequest", "versionedResponse"},
	"internal/cli/up":       {"record"},
	"internal/core/wire":    {"Frame"},
}

// A type, field or constant may be renamed, with a line in pinnedNames. Its key,
// its value and what its type encodes to may not change.
func TestWireAndStoreOnlyGrow(t *testing.T) {
	lines := schema{}
	for dir, names := range encoded {
		scope := checkSource(t, dir).Scope()
		for _, name := range names {
			object := scope.Lookup(name)
			if object == nil {
				t.Fatalf("%s has no type %s", dir, name)
			}
			lines.add(object.Type())
		}
	}
	compat.Hold(t, "testdata/formats.txt", slices.Collect(maps.Keys(lines)), *update)
}

// schema is a set of lines that say how types are encoded.
type schema map[string]bool

func (s schema) add(typ types.Type) {
	switch typ := types.Unalias(typ).(type) {
	case *types.Map:
		s.add(typ.Key())
		s.add(typ.Elem())
	case interface{ Elem() types.Type }:
		s.add(typ.Elem())
	case *types.Named:
		if strings.HasPrefix(typ.Obj().Pkg().Path(), "coppice/") {
			s.addNamed(typ)
		}
	}
}

func (s schema) addNamed(named *types.Named) {
	name, form := withPinnedNames(spell(named)), withPinnedNames(spell(named.Underlying()))
	fields, isStruct := named.Underlying().(*types.Struct)
	if isStruct {
		form = "struct"
	}
	for _, marshaler := range []string{"MarshalBinary", "MarshalCBOR", "MarshalText", "MarshalJSON"} {
		if types.NewMethodSet(types.NewPointer(named)).Lookup(nil, marshaler) != nil {
			form += " by " + marshaler
		}
	}
	head := name + " is " + form
	if s[head] {
		return
	}
	s[head] = true
	if isStruct {
		s.addFields(name, fields)
		return
	}
	s.add(named.Underlying())
	scope := named.Obj().Pkg().Scope()
	for _, declared := range scope.Names() {
		if constant, ok := scope.Lookup(declared).(*types.Const); ok && constant.Exported() && types.Identical(constant.Type(), named) {
			s[fmt.Sprintf("%s value %s is %s", name, constant.Val().ExactString(), pinnedMember(name, declared))] = true
		}
	}
}

func (s schema) addFields(name string, fields *types.Struct) {
	for i := range fields.NumFields() {
		field, tag := fields.Field(i), reflect.StructTag(fields.Tag(i))
		if !field.Exported() && !field.Embedded() {
			continue
		}
		// CBOR goes by the JSON name where it has no key of its own.
		var keys []string
		for _, encoding := range []string{"cbor", "json"} {
			if key, _, _ := strings.Cut(tag.Get(encoding), ","); key != "" {
				keys = append(keys, key)
			}
		}
		defaultKey := field.Name()
		if field.Embedded() { // its fields are sent in its place, and its name is not
			defaultKey = pinnedMember(name, defaultKey)
		}
		if key := cmp.Or(strings.Join(keys, " and "), defaultKey); key != "-" {
			s[fmt.Sprintf("%s key %s is %s %s", name, key, pinnedMember(name, field.Name()), withPinnedNames(spell(field.Type())))] = true
			s.add(field.Type())
		}
	}
}
