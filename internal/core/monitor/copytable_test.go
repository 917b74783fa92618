package monitor

import (
	"fmt"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/job"
)

func TestOnlyLiveCopiesWithAnEpochAreUnderTheLease(t *testing.T) {
	table, gone := newCopyTable(), copyOf("web", 1)
	gone.Gone = true
	for _, c := range []*localCopy{copyOf("db", 1), copyOf("pinned", 0), gone} {
		table.add(c)
	}
	want(t, "under the lease", namesOf(table.leased().sorted()), "db")
	want(t, "released", [2]bool{table.releaseLease("db"), table.releaseLease("pinned")}, [2]bool{true, false})
	want(t, "any left", table.anyLeased(), false)
}

func TestAdoptedCopyIsSeenAliveOnlyOnNewsOfItsOwnIncarnation(t *testing.T) {
	table, c := newCopyTable(), copyOf("db", 0)
	c.adopted = true
	table.add(c)
	want(t, "news of another", table.heardOf(job.ID{Name: "db", Incarnation: 2}), nil)
	want(t, "awaited, seen", [2]bool{table.awaitsRunner(), table.isSeenAlive("db")}, [2]bool{true, false})
	want(t, "its own news", table.heardOf(c.ID), c)
	want(t, "awaited, seen", [2]bool{table.awaitsRunner(), table.isSeenAlive("db")}, [2]bool{false, true})
}

func TestPlaceholderGivesBackWhatItCovered(t *testing.T) {
	table, gone := newCopyTable(), copyOf("db", 0)
	gone.Gone = true
	table.add(gone)
	table.addPlaceholder(copyOf("db", 0), true)
	table.addPlaceholder(copyOf("web", 0), false)
	want(t, "beneath", table.getReal("db"), gone)
	want(t, "idle, under the lease", [2]bool{table.allGone(), table.anyLeased()}, [2]bool{false, true})
	want(t, "removed first", fmt.Sprint(table.removePlaceholders(map[apptree.Name]bool{"web": true})), "[db]")
	want(t, "removed next", fmt.Sprint(table.removePlaceholders(nil)), "[web]")
	want(t, "what is back", [2]*localCopy{table.get("db"), table.get("web")}, [2]*localCopy{gone, nil})
	want(t, "idle, under the lease", [2]bool{table.allGone(), table.anyLeased()}, [2]bool{true, false})
}
