package apptree

import (
	"maps"
	"slices"
	"strings"
	"testing"
)

// The tests here call one part of the parser at a time. The others go through Parse.

func decoded(t *testing.T, text string) (*parser, value) {
	t.Helper()
	p := newParser("f.toml")
	document, ok := (&decoder{faults: p.faults}).document(text)
	if !ok {
		t.Fatal(p.faults.sorted())
	}
	return p, document
}

// A key that two kinds had would silently belong to the later one.
func TestKindsAreWellFormed(t *testing.T) {
	keys := slices.Collect(maps.Keys(commonKeys))
	for _, kind := range kinds {
		keys = slices.AppendSeq(keys, maps.Keys(kind.keys))
		if processKeys[kind.chosenBy].owner != kind || !strings.Contains(nothingToRun, kind.chosenBy) || kind.traits.has(lasting) {
			t.Errorf("kind %s must own the key %s, be offered by nothingToRun, and not have the trait lasting", kind.name, kind.chosenBy)
		}
	}
	slices.Sort(keys)
	equal(t, keys, processSection.keys)
}

func TestShapeTakesItsOwnKeysAndThoseOfItsTraits(t *testing.T) {
	for key, want := range map[string]string{
		"needs":     "command command-once address unit unit-once ocf",
		"user":      "command command-once ocf",
		"ready":     "command unit ocf",
		"check":     "command address unit ocf",
		"oneshot":   "command command-once unit unit-once",
		"heartbeat": "command",
		"params":    "ocf",
	} {
		var got []string
		for _, kind := range kinds {
			if (shape{kind: kind}).takes(processKeys[key]) {
				got = append(got, string(kind.name))
			}
			if kind.traits.has(oneshotable) && (shape{kind: kind, oneshot: true}).takes(processKeys[key]) {
				got = append(got, string(kind.name)+"-once")
			}
		}
		equal(t, key+": "+strings.Join(got, " "), key+": "+want)
	}
}

func TestKindWithoutAMessageOfItsOwnStillExplainsAWrongKey(t *testing.T) {
	equal(t, shape{kind: &kind{name: "new"}}.whyNot(processKeys["user"]), "a new process does not have this key; remove it")
}

func TestFaultsAreSortedByLineAndThenByTheirFinding(t *testing.T) {
	f := faults{file: "f"}
	f.fail(2, "first")
	f.fail(1, "second")
	f.fail(2, "third")
	equal(t, f.sorted().Error(), "f:1: second\nf:2: first\nf:2: third")
}

func TestReaderGoesOnAfterAFaultAndShowsNoWrongValue(t *testing.T) {
	p, document := decoded(t, "a = 'secret'\nb = 'fine'")
	equal(t, p.reader.boolean(document.field("a")), false)
	equal(t, p.reader.text(document.field("b")), "fine")
	equal(t, p.faults.sorted().Error(), "f.toml:1: a: a string is the wrong type; write true or false, without quotes")
}

func TestOriginOfAKeyIsTheProcessOrElseTheDefaults(t *testing.T) {
	p, document := decoded(t, "defaults.user = 'a'\ndefaults.dir = 'b'\nprocess.web.user = 'c'")
	p.declared.setDefaults(table{value: document.field("defaults")})
	p.declared.addNode(document.field("process").field("web"))
	web := p.def.Node("web")
	equal(t, []int{p.declared.origin(web, "user").line(), p.declared.origin(web, "dir").line()}, []int{3, 2})
}

func TestExpansionGivesUpBeyondItsLimit(t *testing.T) {
	e := expansion{faults: &faults{}}
	equal(t, []bool{e.add(value{}, maxExpandedBytes), e.add(value{}, 1)}, []bool{true, false})
	equal(t, e.faults.count(), 1)
}

func TestTreeBuilderLeavesAForestDespiteACycle(t *testing.T) {
	p, document := decoded(t, "app.a.members = ['b']\napp.b.members = ['a']")
	p.declare(document.field("app").entries())
	b := treeBuilder{def: p.def, faults: p.faults, declared: p.declared, reader: p.reader}
	b.readApps()
	b.build()
	equal(t, []int{p.faults.count(), len(p.def.Roots), len(p.def.Nodes)}, []int{1, 1, 2})
}
