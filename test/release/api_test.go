package release

import (
	"fmt"
	"go/types"
	"strings"
	"testing"

	"coppice/internal/testing/compat"
)

func TestExportedAPIOnlyGrows(t *testing.T) {
	var lines []string
	for _, dir := range []string{"aggregate", "apptree", "detector", "fscons", "recovery", "stablestore"} {
		scope := checkSource(t, dir).Scope()
		for _, name := range scope.Names() {
			if object := scope.Lookup(name); object.Exported() {
				lines = append(lines, declare(dir+"."+name, object)...)
			}
		}
	}
	compat.Hold(t, "testdata/go-api.txt", lines, *update)
}

func declare(name string, object types.Object) []string {
	switch object := object.(type) {
	case *types.Const:
		// An untyped one is a limit or a version, which may grow.
		if _, named := object.Type().(*types.Named); named {
			return []string{fmt.Sprintf("%s const %s = %s", name, spell(object.Type()), object.Val().ExactString())}
		}
		return []string{fmt.Sprintf("%s const %s", name, spell(object.Type()))}
	case *types.Func:
		return []string{fmt.Sprintf("%s func%s", name, signature(object))}
	case *types.TypeName:
		return declareType(name, object.Type())
	}
	return []string{fmt.Sprintf("%s var %s", name, spell(object.Type()))}
}

func declareType(name string, typ types.Type) []string {
	named, ok := typ.(*types.Named)
	if !ok {
		return []string{fmt.Sprintf("%s type = %s", name, spell(types.Unalias(typ)))}
	}
	head := fmt.Sprintf("%s type%s ", name, typeParameters(named.TypeParams()))
	lines := []string{head + spell(named.Underlying())}
	if fields, ok := named.Underlying().(*types.Struct); ok {
		lines = []string{head + "struct"}
		for field := range fields.Fields() {
			if field.Exported() {
				lines = append(lines, fmt.Sprintf("%s.%s field %s", name, field.Name(), spell(field.Type())))
			}
		}
	}
	onValue := types.NewMethodSet(named)
	for selection := range types.NewMethodSet(types.NewPointer(named)).Methods() {
		if method := selection.Obj().(*types.Func); method.Exported() {
			kind := "method"
			if onValue.Lookup(method.Pkg(), method.Name()) == nil {
				kind = "pointer method"
			}
			lines = append(lines, fmt.Sprintf("%s.%s %s%s", name, method.Name(), kind, signature(method)))
		}
	}
	return lines
}

// signature leaves out the names of parameters, on which no caller depends.
func signature(function *types.Func) string {
	list := func(tuple *types.Tuple) string {
		var spelt []string
		for variable := range tuple.Variables() {
			spelt = append(spelt, spell(variable.Type()))
		}
		return strings.Join(spelt, ", ")
	}
	s := function.Signature()
	parameters := list(s.Params())
	if s.Variadic() {
		parameters += "..."
	}
	return strings.TrimSpace(fmt.Sprintf("%s(%s) %s", typeParameters(s.TypeParams()), parameters, list(s.Results())))
}

func typeParameters(list *types.TypeParamList) string {
	var spelt []string
	for parameter := range list.TypeParams() {
		spelt = append(spelt, fmt.Sprintf("%s %s", parameter, spell(parameter.Constraint())))
	}
	if len(spelt) == 0 {
		return ""
	}
	return "[" + strings.Join(spelt, ", ") + "]"
}
