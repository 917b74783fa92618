package recovery

import (
	"testing"

	"coppice/apptree"
)

func TestNameThatComesBackRepeatsNoIncarnation(t *testing.T) {
	f := newFixture(t, shop)
	first := f.layout.definition()
	f.process("web").Incarnation = 7
	for _, def := range []*apptree.Definition{parse(t, threeHosts+`process.db = {}`), first} {
		f.installer.install(def)
		equal(t, "mismatch", f.state.check(def, nil), nil)
	}
	equal(t, "incarnation", f.process("web").Incarnation, 7)
}
