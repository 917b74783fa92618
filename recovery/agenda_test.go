package recovery

import "testing"

func TestAgendaListsWhatIsTouchedOrDueInOrder(t *testing.T) {
	var l layout
	l.reset(parse(t, threeHosts+`process = { a = {}, b = {}, c = {} }`))
	a, all := agenda{layout: &l}, l.components()
	a.reset()
	a.setTimer(all[0], 5)
	a.setTimer(all[1], 6)
	a.touch(l.node("c"))
	a.touchDue(5)
	equal(t, "pending", a.pending(), []*component{all[0], all[2]})
	a.setTimer(all[0], 0)
	a.done()
	equal(t, "pending afterwards", len(a.pending()), 0)
	equal(t, "next timer", a.next(), 6)
}
